import { messageOf } from '../errors.ts';
import { GrainRecord } from '../grains/grain-record.ts';
import type { GrainType } from '../grains/grain-type.ts';
import type { GrainHost } from '../grains/host.ts';
import { readIn } from '../grains/outside-state.ts';
import type { FilterChoice } from '../ports/filter.ts';
import { describeReminder, type Reminder } from '../reminders/reminders.ts';
import type { Services } from '../silo/services.ts';
import { recordKeys } from '../storage/layout.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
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
export async function storedRecord(services: Services, grain: GrainAddress): Promise<GrainRecord | undefined> {
  const records = services.catalog.typeNamed(grain.type)?.records ?? (await services.stores.locate(grain.type));
  const stored = await records.read(recordKeys.grain(grain.type, grain.key));
  return stored && GrainRecord.decode(stored);
}

/** A stateless worker has several for one key, and a per-silo grain one for all keys. */
function hostsOf(type: GrainType | undefined, key: string): GrainHost[] {
  if (type === undefined) return [];
  if (type.workers === 0) return [type.hosts.get(key)].filter((host) => host !== undefined);
  return [...type.hosts.values()].filter((host) => type.perSilo || host.key === key);
}

export async function inspect(services: Services, grain: GrainAddress): Promise<GrainReport> {
  const { catalog, cluster, filters } = services;
  const found = await storedRecord(services, grain);
  const record = found ?? new GrainRecord();
  await readIn(services, grain, record);
  const hosts = hostsOf(catalog.typeNamed(grain.type), grain.key);
  // A state travels as its own bytes, since one that nests as deep as it may would not fit inside a report.
  const states = record.states.flatMap(([name, version, value]) =>
    value === undefined ? [] : { name, version, value },
  );
  return {
    stored: found !== undefined,
    active: hosts.some(({ active }) => active),
    silo: cluster?.address,
    running: hosts.flatMap(({ turns }) => turns.map(({ title }) => title)),
    waiting: hosts.reduce((sum, { load, running }) => sum + load - (running === undefined ? 0 : 1), 0),
    states,
    subscriptions: record.subscriptions.map(({ name, provider, namespace, key, filter }) => ({
      name,
      stream: { provider, namespace, key },
      filter: filters.choiceOf(filter),
    })),
    reminders: record.reminders.map(describeReminder),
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
