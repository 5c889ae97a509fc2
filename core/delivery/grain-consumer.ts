import type { GrainHost } from '../grains/host.ts';
import type { Channel } from '../streams/channel.ts';
import type { GrainSubscriber } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { DeliveryRun } from './delivery-run.ts';
import type { Consumer, Lane } from './lane.ts';
import { Retries } from './retries.ts';

/** Keeps one delivery in a grain's mailbox for as long as its lane has events. Resting after a failure holds up no call. */
export class GrainConsumer implements Consumer {
  readonly channel: Channel;
  readonly lane: Lane;
  readonly subscriber: GrainSubscriber;
  readonly grain: GrainAddress;
  readonly handling = false;
  /** Missing until something goes wrong. */
  retries: Retries | undefined;
  /** Set while a delivery is queued or running there. */
  #host: GrainHost | undefined;
  #rest: NodeJS.Timeout | undefined;

  constructor(channel: Channel, lane: Lane, subscriber: GrainSubscriber, grain: GrainAddress) {
    this.channel = channel;
    this.lane = lane;
    this.subscriber = subscriber;
    this.grain = grain;
  }

  get slow(): boolean {
    if (this.#rest !== undefined) return !this.retries?.troubled || !this.channel.services.records.struggling(0);
    return this.#host?.running !== undefined;
  }

  wake(): void {
    if (this.#host !== undefined || this.#rest !== undefined) return;
    const event = this.lane.next;
    if (event === undefined) return;
    const restMs = this.retries?.takeRestMs(event.entry.offset) ?? 0;
    if (restMs > 0) {
      this.#rest = setTimeout(() => {
        this.#rest = undefined;
        this.wake();
      }, restMs);
      return;
    }
    this.#host = this.channel.services.catalog.host(this.grain);
    this.#host.enqueue(new DeliveryRun(this));
  }

  /** The delivery has left the mailbox. */
  ended(): void {
    this.#host = undefined;
    this.wake();
  }

  failures(): Retries {
    this.retries ??= new Retries(this.channel.services);
    return this.retries;
  }

  close(): void {
    clearTimeout(this.#rest);
  }
}
