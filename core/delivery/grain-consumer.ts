import type { Cluster } from '../cluster/cluster.ts';
import { Moved } from '../cluster/moved.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Channel } from '../streams/channel.ts';
import { type GrainSubscriber, noteOf } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { batchLength } from '../wire/events.ts';
import { DeliveryRun } from './delivery-run.ts';
import type { Consumer, Lane } from './lane.ts';
import { Retries } from './retries.ts';

const MAX_FORWARDED_EVENTS = 512;

/** Keeps one delivery in a grain's mailbox for as long as its lane has events. Resting after a failure holds up no call. */
export class GrainConsumer implements Consumer {
  readonly channel: Channel;
  readonly lane: Lane;
  readonly subscriber: GrainSubscriber;
  readonly grain: GrainAddress;
  readonly handling = false;
  /** Missing until something goes wrong. */
  retries: Retries | undefined;
  /** Set for a lane that another silo has forwarded. If the grain moves on, its events go back and not further. */
  readonly #giveBack: ((moved: Moved) => void) | undefined;
  /** Where the delivery that is queued or running is. */
  #at: GrainHost | 'elsewhere' | undefined;
  #rest: NodeJS.Timeout | undefined;

  constructor(
    channel: Channel,
    lane: Lane,
    subscriber: GrainSubscriber,
    grain: GrainAddress,
    giveBack?: (moved: Moved) => void,
  ) {
    this.channel = channel;
    this.lane = lane;
    this.subscriber = subscriber;
    this.grain = grain;
    this.#giveBack = giveBack;
  }

  /** Another silo waits for its batch, and a laggard for its commit before it reads on. */
  get patient(): boolean {
    return this.#giveBack === undefined && this.lane.lagFrom === undefined;
  }

  get slow(): boolean {
    const { stores } = this.channel.services;
    if (this.#rest !== undefined) return !this.retries?.troubled || !stores.struggling(0);
    // What holds up another silo cannot be seen from here, but the two share a store.
    if (this.#at === 'elsewhere') return !stores.struggling(100);
    return this.#at?.running !== undefined || this.#at?.ledger?.outboxFull === true;
  }

  wake(): void {
    if (this.#at !== undefined || this.#rest !== undefined) return;
    const event = this.lane.next;
    if (event === undefined) return;
    const restMs = this.retries?.takeRestMs(event.entry.offset) ?? 0;
    const { cluster, catalog } = this.channel.services;
    if (restMs > 0) {
      this.#rest = setTimeout(() => {
        this.#rest = undefined;
        this.wake();
      }, restMs);
    } else if (
      cluster === undefined ||
      (this.#giveBack === undefined ? cluster.isHere(this.grain) : cluster.admits(this.grain))
    ) {
      this.#at = catalog.host(this.grain);
      this.#at.enqueue(new DeliveryRun(this));
    } else if (this.#giveBack !== undefined) {
      this.#giveBack(new Moved());
    } else if (this.lane.taken === 0) {
      // Only once nothing awaits its commit here: if that failed, later events would have moved the cursor past it.
      void this.#forward(cluster);
    }
  }

  /** The delivery has left the mailbox. */
  ended(): void {
    this.#at = undefined;
    this.wake();
  }

  /** The grain could not be loaded or activated. */
  refused(error: unknown): void {
    const offset = this.lane.next?.entry.offset;
    if (error instanceof Moved) this.#giveBack?.(error);
    if (offset !== undefined) this.failures().failed(offset, offset, error);
  }

  failures(): Retries {
    this.retries ??= new Retries(this.channel.services);
    return this.retries;
  }

  close(): void {
    clearTimeout(this.#rest);
  }

  /** One batch at a time, so that a batch that is lost on the way is never overtaken. */
  async #forward(cluster: Cluster): Promise<void> {
    const { lane } = this;
    this.#at = 'elsewhere';
    // The track is still dealing its page, and more of it may be for this lane.
    await undefined;
    const events = lane.events.slice(0, batchLength(lane.events, 0, MAX_FORWARDED_EVENTS));
    lane.taken = events.length;
    try {
      const errand = {
        operation: 'deliver',
        payload: noteOf(this.subscriber, events),
        provider: this.channel.name,
        events,
      } as const;
      lane.taken = (await cluster.routes.send(this.grain, errand)) as number;
      this.retries?.succeeded();
      lane.confirm(lane.taken);
    } catch (error) {
      lane.taken = 0;
      this.failures().trouble(error);
    }
    this.ended();
  }
}
