import { messageOf } from '../errors.ts';
import type { Catalog } from '../grains/catalog.ts';
import { GrainRecord } from '../grains/grain-record.ts';
import type { GrainType } from '../grains/grain-type.ts';
import type { GrainHost } from '../grains/host.ts';
import { readIn } from '../grains/outside-state.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { Reminder } from '../reminders/section.ts';
import { describeReminder, REMINDERS } from '../reminders/section.ts';
import type { StreamAddress, SubscriptionCommands } from '../subscriptions/grain-subscriptions.ts';
import { SUBSCRIPTIONS } from '../subscriptions/record-sections.ts';
import { decodeValue } from '../values/codec.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';

/** What is stored for a grain, and what it is doing. */
export interface GrainReport {
  /** False for a grain that has never stored anything. */
  readonly stored: boolean;
  /** It has an activation in memory. */
  readonly active: boolean;
  /** The silo that answered, in a cluster. */
  readonly silo: string | undefined;
  /** What its running turns are. */
  readonly running: readonly string[];
  /** How many more wait in its mailbox. */
  readonly waiting: number;
  /** As they are stored, before any upgrade. One that cannot be decoded has `error` instead of a value. */
  readonly states: readonly {
    readonly name: string;
    readonly version: number;
    readonly value?: unknown;
    readonly error?: string;
  }[];
  /** Its explicit subscriptions. */
  readonly subscriptions: readonly {
    readonly name: string;
    readonly stream: StreamAddress;
    readonly filter: FilterChoice | undefined;
  }[];
  readonly reminders: readonly Reminder[];
  /** How many committed publishes and other effects it has yet to send. */
  readonly unsent: number;
}

/** Reads the store and takes no turn, so it works on a grain that is stuck, and shows only what is committed. */
export async function storedRecord(catalog: Catalog, grain: GrainAddress): Promise<GrainRecord | undefined> {
  const { storage } = catalog.peek(grain.type);
  const stored = await storage.read(grain.key);
  return stored && storage.format.decode(stored);
}

/** A stateless worker has several for one key, and a per-silo grain one for all keys. */
function hostsOf(type: GrainType | undefined, key: string): GrainHost[] {
  if (type === undefined) return [];
  if (type.workers === 0) return [type.hosts.get(key)].filter((host) => host !== undefined);
  return [...type.hosts.values()].filter((host) => type.perSilo || host.key === key);
}

/** `silo` is this silo's address, in a cluster. */
export async function inspect(
  catalog: Catalog,
  commands: SubscriptionCommands,
  silo: string | undefined,
  grain: GrainAddress,
): Promise<GrainReport> {
  const found = await storedRecord(catalog, grain);
  const record = found ?? new GrainRecord();
  await readIn(catalog.peek(grain.type).storage.stores, grain, record);
  const hosts = hostsOf(catalog.typeNamed(grain.type), grain.key);
  // A state travels as its own bytes, since one that nests as deep as it may would not fit inside a report.
  const states = record.states.flatMap(([name, version, value]) =>
    value === undefined ? [] : { name, version, value },
  );
  return {
    stored: found !== undefined,
    active: hosts.some(({ active }) => active),
    silo,
    running: hosts.flatMap(({ turns }) => turns.map(({ title }) => title)),
    waiting: hosts.reduce((sum, { load, running }) => sum + load - (running === undefined ? 0 : 1), 0),
    states,
    subscriptions: record.get(SUBSCRIPTIONS).map((subscription) => commands.describe(subscription)),
    reminders: record.get(REMINDERS).map(describeReminder),
    unsent: record.outbox?.length ?? 0,
  };
}

/** Decodes the states of what `inspect` gave, on the silo that asked. */
export function unpackStates(report: GrainReport, context: ValueContext): GrainReport {
  const states = report.states.map(({ name, version, value }) => {
    try {
      return { name, version, value: decodeValue(value as Uint8Array, context) };
    } catch (error) {
      return { name, version, error: messageOf(error) };
    }
  });
  return { ...report, states };
}
