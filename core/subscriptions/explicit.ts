import { recordKeys } from '../storage/layout.ts';
import { UNCHANGED } from '../storage/records.ts';
import type { Channel } from '../streams/channel.ts';
import type { GrainAddress } from '../values/context.ts';
import { SubscriberIndex } from './subscriber-index.ts';
import type { ExplicitSubscriber, StoredSubscription } from './subscription.ts';

/** One record of the pub/sub store. */
interface Entry {
  readonly subscription: StoredSubscription;
  readonly grain: GrainAddress;
  /**
   * The partitions whose checkpoint does not yet account for it. There it counts as lagging from its start, since the
   * reader may have gone past that before the entry was written.
   */
  readonly unloaded: readonly number[];
}

/** A provider's part of the pub/sub store: an index of what grains' records say, kept up by their outboxes. */
export class ExplicitSubscriptions {
  readonly index = new SubscriberIndex<ExplicitSubscriber>();
  readonly #channel: Channel;

  constructor(channel: Channel) {
    this.#channel = channel;
  }

  async load(): Promise<void> {
    for await (const entry of this.#channel.services.records.scan<Entry>(this.#key(''))) this.#take(entry);
  }

  async add(subscription: StoredSubscription, grain: GrainAddress): Promise<void> {
    const entry = { subscription, grain, unloaded: subscription.starts.map(([partition]) => partition) };
    this.#take(await this.#channel.services.records.create<Entry>(this.#key(subscription.id), entry));
  }

  async remove(id: string): Promise<void> {
    await this.#channel.services.records.remove(this.#key(id));
    this.forget(id);
  }

  /** Routes to a subscription whose turn has not committed yet, as a provider that stores no events must. */
  expect(subscription: StoredSubscription, grain: GrainAddress): void {
    this.#take({ subscription, grain, unloaded: [] });
  }

  forget(id: string): void {
    const subscriber = this.index.subscriberOf(id);
    if (subscriber === undefined) return;
    this.index.delete(subscriber);
    this.#channel.left(subscriber);
  }

  /** A stored checkpoint of the partition now accounts for the subscription. */
  async markLoaded(id: string, partition: number): Promise<void> {
    await this.#channel.services.records.update<Entry>(this.#key(id), (entry) =>
      entry?.unloaded.includes(partition)
        ? { ...entry, unloaded: entry.unloaded.filter((other) => other !== partition) }
        : UNCHANGED,
    );
  }

  #take({ subscription: { id, name, namespace, key, filter, starts }, grain, unloaded }: Entry): void {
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
    this.#channel.joined(subscriber, unloaded);
  }

  #key(id: string): string {
    return recordKeys.subscription(this.#channel.name, id);
  }
}
