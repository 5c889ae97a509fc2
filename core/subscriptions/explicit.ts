import { recordKeys } from '../storage/layout.ts';
import { UNCHANGED } from '../storage/records.ts';
import type { Channel } from '../streams/channel.ts';
import type { GrainAddress } from '../values/context.ts';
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
}

/** A provider's part of the pub/sub store: an index of what grains' records say, kept up by their outboxes. Every silo has all of it. */
export class ExplicitSubscriptions {
  readonly index = new SubscriberIndex<ExplicitSubscriber>();
  readonly #channel: Channel;
  /** For each partition, the subscriptions that were unloaded there when this silo last looked. */
  readonly #unloaded = new Map<number, Set<string>>();

  constructor(channel: Channel) {
    this.#channel = channel;
  }

  /** Makes the index match the store. */
  async load(): Promise<void> {
    const gone = new Set(this.index.ids());
    for await (const entry of this.#channel.services.records.scan<Entry>(this.#key(''))) {
      gone.delete(entry.subscription.id);
      this.take(entry);
    }
    for (const id of gone) this.forget(id);
  }

  async add(subscription: StoredSubscription, grain: GrainAddress): Promise<void> {
    const entry = { subscription, grain, unloaded: subscription.starts.map(([partition]) => partition) };
    await this.#announce(await this.#channel.services.records.create<Entry>(this.#key(subscription.id), entry));
  }

  async remove(id: string): Promise<void> {
    const { name, services } = this.#channel;
    await services.records.remove(this.#key(id));
    this.forget(id);
    await services.cluster?.tellAll(name, 'unsubscribed', [name, id]);
  }

  /** Routes to a subscription whose turn has not committed yet, as a provider that stores no events must. */
  expect(subscription: StoredSubscription, grain: GrainAddress): Promise<void> {
    return this.#announce({ subscription, grain, unloaded: [] });
  }

  take({ subscription: { id, name, namespace, key, filter, starts }, grain, unloaded }: Entry): void {
    if (this.index.subscriberOf(id) !== undefined) return;
    const { services, defaultFilter } = this.#channel;
    const subscriber: ExplicitSubscriber = {
      kind: 'explicit',
      id,
      name,
      filter: services.filters.restore(filter, defaultFilter),
      stream: { namespace, key },
      starts,
      grain,
    };
    this.index.add(subscriber);
    for (const partition of unloaded)
      this.#unloaded.set(partition, (this.#unloaded.get(partition) ?? new Set()).add(id));
    this.#channel.joined(subscriber, unloaded);
  }

  forget(id: string): void {
    const subscriber = this.index.subscriberOf(id);
    if (subscriber === undefined) return;
    for (const [partition] of subscriber.starts) this.#unloaded.get(partition)?.delete(id);
    this.index.delete(subscriber);
    this.#channel.left(subscriber);
  }

  /** Finds out which of those that were unloaded in a partition its last reader has loaded since. */
  async refresh(partition: number): Promise<void> {
    const ids = this.#unloaded.get(partition) ?? new Set();
    const check = async (id: string): Promise<void> => {
      const entry = await this.#channel.services.records.get<Entry>(this.#key(id));
      if (!entry?.unloaded.includes(partition)) ids.delete(id);
    };
    await Promise.all([...ids].map(check));
  }

  unloadedIn(partition: number): ExplicitSubscriber[] {
    return [...(this.#unloaded.get(partition) ?? [])].flatMap((id) => this.index.subscriberOf(id) ?? []);
  }

  /** A stored checkpoint of the partition now accounts for the subscription. */
  async markLoaded(id: string, partition: number): Promise<void> {
    await this.#channel.services.records.update<Entry>(this.#key(id), (entry) =>
      entry?.unloaded.includes(partition)
        ? { ...entry, unloaded: entry.unloaded.filter((other) => other !== partition) }
        : UNCHANGED,
    );
    this.#unloaded.get(partition)?.delete(id);
  }

  async #announce(entry: Entry): Promise<void> {
    this.take(entry);
    await this.#channel.services.cluster?.tellAll(this.#channel.name, 'subscribed', entry);
  }

  #key(id: string): string {
    return recordKeys.subscription(this.#channel.name, id);
  }
}
