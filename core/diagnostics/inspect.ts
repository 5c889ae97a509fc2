import { messageOf } from '../errors.ts';
import { GrainRecord } from '../grains/grain-record.ts';
import { readIn } from '../grains/outside-state.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { Services } from '../silo/services.ts';
import { recordKeys } from '../storage/layout.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import { describeReminder, type Reminder } from '../time/reminders.ts';
import { decodeValue } from '../values/codec.ts';
import type { GrainAddress } from '../values/context.ts';

/** What is stored for a grain, and what it is doing. */
export interface GrainReport {
  /** False for a grain that has never stored anything. */
  readonly stored: boolean;
  readonly active: boolean;
  /** The silo that answered, in a cluster. */
  readonly silo: string | undefined;
  /** What its running turns are, and how many more wait in its mailbox. */
  readonly running: readonly string[];
  readonly waiting: number;
  /** As they are stored, before any upgrade. One that cannot be decoded has `error` instead of a value. */
  readonly states: readonly {
    readonly name: string;
    readonly version: number;
    readonly value?: unknown;
    readonly error?: string;
  }[];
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
  const records = services.catalog.typeNamed(grain.type)?.records ?? services.records;
  const stored = await records.read(recordKeys.grain(grain.type, grain.key));
  return stored && GrainRecord.decode(stored);
}

export async function inspect(services: Services, grain: GrainAddress): Promise<GrainReport> {
  const { catalog, cluster, filters, outside } = services;
  const found = await storedRecord(services, grain);
  const record = found ?? new GrainRecord();
  await readIn(services, grain, record);
  const host = catalog.typeNamed(grain.type)?.hosts.get(grain.key);
  const running = host?.turns.map(({ title }) => title) ?? [];
  const states = record.states.flatMap(([name, version, bytes]) => {
    try {
      return bytes === undefined ? [] : [{ name, version, value: decodeValue(bytes, outside) }];
    } catch (error) {
      return [{ name, version, error: messageOf(error) }] as GrainReport['states'];
    }
  });
  return {
    stored: found !== undefined,
    active: host?.active === true,
    silo: cluster?.address,
    running,
    waiting: (host?.load ?? 0) - Math.min(1, running.length),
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
