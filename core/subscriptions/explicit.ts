// The whole protocol by which an explicit subscription begins and ends. A grain's record has the last word, and its
// outbox runs `add` or `remove` until one has finished.
//
// 1. The entry is stored, `unloaded` in each partition and, in a cluster, `unannounced`.
// 2. Every member is told. One that joins later finds the entry in the store.
// 3. The entry is marked as announced.
// 4. Whoever reads a partition where it is unloaded catches it up from its start, and stores a checkpoint.
// 5. Once it is announced, that reader marks it as loaded there. Any sooner, and the partition could pass to a silo
//    that has not heard of it, which would go past its events for good.

import { startIn } from '../log/positions.ts';
import { recordKeys } from '../storage/record-keys.ts';
import { type Records, UNCHANGED } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Filter, StoredFilter } from './filters.ts';
import { SubscriberIndex } from './subscriber-index.ts';
import type { ExplicitSubscriber, StoredSubscription } from './subscription.ts';

/** One record of the pub/sub store. */
export interface Entry {
  readonly subscription: StoredSubscription;
  readonly grain: GrainAddress;
  /**
   * The partitions whose checkpoint does not yet account for it. There it counts as lagging from its start, since the
   * reader may have gone past that before it heard of the entry.
   */
  readonly unloaded: readonly number[];
  /** Some member may not have heard of it yet. */
  readonly unannounced?: boolean | undefined;
}

type EntryRecords = Pick<Records, 'get' | 'create' | 'update' | 'remove' | 'scan'>;

/** What the protocol needs of its silo, all of which a simulation can stand in for. */
export interface PubSubSurroundings {
  readonly provider: string;
  readonly records: EntryRecords;
  filterOf(stored: StoredFilter | undefined): Filter | undefined;
  /** The partitions that may hold the subscription's events by now. */
  partitionsOf(subscription: StoredSubscription): Promise<readonly number[]>;
  /** Resolves once every other member has taken the message or is gone. Missing for a silo that runs alone. */
  readonly tellAll: ((operation: 'subscribed' | 'unsubscribed', payload: unknown) => Promise<void>) | undefined;
}

/** The reader of one partition's explicit subscriptions. */
export interface SubscriptionReader {
  catchUp(id: string, from: number): void;
  drop(id: string): void;
  /** Runs `action` once a stored checkpoint accounts for those that are catching up now. */
  afterNextSave(action: () => Promise<void>): void;
}

/** Gives the entry that the store then holds. */
export function storeEntry(
  records: EntryRecords,
  subscription: StoredSubscription,
  grain: GrainAddress,
  unloaded: readonly number[] = subscription.starts.map(([partition]) => partition),
  unannounced = false,
): Promise<Entry> {
  const entry = { subscription, grain, unloaded, ...(unannounced && { unannounced }) };
  return records.create<Entry>(recordKeys.subscription(subscription.provider, subscription.id), entry);
}

export function removeEntry(records: EntryRecords, provider: string, id: string): Promise<void> {
  return records.remove(recordKeys.subscription(provider, id));
}

/** A provider's part of the pub/sub store. Every silo has all of it. */
export class ExplicitSubscriptions {
  readonly index = new SubscriberIndex<ExplicitSubscriber>();
  /** How many subscriptions each grain type has. */
  readonly counts = new Map<string, number>();

  readonly #world: PubSubSurroundings;
  /** For each partition, the subscriptions that were unloaded there when this silo last looked. */
  readonly #unloaded = new Map<number, Set<string>>();
  readonly #readers = new Map<number, SubscriptionReader>();

  constructor(world: PubSubSurroundings) {
    this.#world = world;
  }

  /** The ids of those that were unloaded in some partition when this silo last looked. */
  get maybeUnloaded(): string[] {
    return [...new Set([...this.#unloaded.values()].flatMap((ids) => [...ids]))];
  }

  /** Makes the index match the store. The silo is a member already, so it is told of what is stored from now on. */
  async load(): Promise<void> {
    const gone = new Set(this.index.ids());
    for await (const entry of this.#world.records.scan<Entry>(this.#key(''))) {
      gone.delete(entry.subscription.id);
      this.take(entry);
    }
    for (const id of gone) this.forget(id);
  }

  async add(subscription: StoredSubscription, grain: GrainAddress): Promise<void> {
    const { records, tellAll } = this.#world;
    const unloaded = await this.#world.partitionsOf(subscription);
    const entry = await storeEntry(records, subscription, grain, unloaded, tellAll !== undefined);
    await this.#announce(entry);
    if (entry.unannounced) await this.#change(subscription.id, () => ({ unannounced: undefined }));
  }

  async remove(id: string): Promise<void> {
    const { provider, records, tellAll } = this.#world;
    await removeEntry(records, provider, id);
    this.forget(id);
    await tellAll?.('unsubscribed', [provider, id]);
  }

  /** Routes to a subscription whose turn has not committed yet, as a provider that stores no events must. */
  expect(subscription: StoredSubscription, grain: GrainAddress): Promise<void> {
    return this.#announce({ subscription, grain, unloaded: [] });
  }

  take({ subscription, grain, unloaded }: Entry): void {
    const { id, name, namespace, key, filter, starts, epochs } = subscription;
    if (this.index.subscriberOf(id) !== undefined) return;
    const stream = { namespace, key };
    const restored = this.#world.filterOf(filter);
    this.index.add({ kind: 'explicit', id, name, filter: restored, stream, starts, epochs, grain });
    this.#count(grain.type, 1);
    for (const partition of unloaded) {
      this.#unloaded.set(partition, (this.#unloaded.get(partition) ?? new Set()).add(id));
      this.#catchUp(id, partition);
    }
  }

  forget(id: string): void {
    const subscriber = this.index.subscriberOf(id);
    if (subscriber === undefined) return;
    for (const ids of this.#unloaded.values()) ids.delete(id);
    this.index.delete(subscriber);
    this.#count(subscriber.grain.type, -1);
    for (const reader of this.#readers.values()) reader.drop(id);
  }

  /** Before `attach`: finds out which of those that were unloaded in a partition its last reader has loaded since. */
  async refresh(partition: number): Promise<void> {
    const ids = this.#unloaded.get(partition) ?? new Set();
    const check = async (id: string): Promise<void> => {
      const entry = await this.#world.records.get<Entry>(this.#key(id));
      if (!entry?.unloaded.includes(partition)) ids.delete(id);
    };
    await Promise.all([...ids].map(check));
  }

  /** This silo reads the partition from now on. */
  attach(partition: number, reader: SubscriptionReader): void {
    this.#readers.set(partition, reader);
    for (const id of this.#unloaded.get(partition) ?? []) this.#catchUp(id, partition);
  }

  detach(partition: number): void {
    this.#readers.delete(partition);
  }

  #catchUp(id: string, partition: number): void {
    const reader = this.#readers.get(partition);
    const subscriber = this.index.subscriberOf(id);
    if (reader === undefined || subscriber === undefined) return;
    const markLoaded = async (): Promise<void> => {
      const entry = await this.#change(id, ({ unloaded, unannounced }) =>
        unannounced || !unloaded.includes(partition)
          ? undefined
          : { unloaded: unloaded.filter((other) => other !== partition) },
      );
      if (entry?.unloaded.includes(partition)) reader.afterNextSave(markLoaded);
      else this.#unloaded.get(partition)?.delete(id);
    };
    reader.catchUp(id, startIn(subscriber.starts, partition) ?? 0);
    reader.afterNextSave(markLoaded);
  }

  /** An entry that has been removed stays so. */
  #change(id: string, change: (entry: Entry) => Partial<Entry> | undefined): Promise<Entry | undefined> {
    return this.#world.records.update<Entry>(this.#key(id), (entry) => {
      const changes = entry && change(entry);
      return entry === undefined || changes === undefined ? UNCHANGED : { ...entry, ...changes };
    });
  }

  async #announce(entry: Entry): Promise<void> {
    this.take(entry);
    await this.#world.tellAll?.('subscribed', entry);
  }

  #count(type: string, change: number): void {
    const count = (this.counts.get(type) ?? 0) + change;
    if (count > 0) this.counts.set(type, count);
    else this.counts.delete(type);
  }

  #key(id: string): string {
    return recordKeys.subscription(this.#world.provider, id);
  }
}
