import type { Envelope } from '../log/envelope.ts';
import type { Subscriber } from '../subscriptions/subscription.ts';
import type { Segment } from './window.ts';

/** Takes a lane's events to their handler. */
export interface Consumer {
  /** The lane has new events. */
  wake(): void;
  /** It is held up by its own subscriber, and not by the store. */
  readonly slow: boolean;
  /** A handler outside a grain is running. */
  readonly handling: boolean;
  close(): void;
}

/** What a lane needs of the track that feeds it. */
export interface Feeder {
  progressed(lane: Lane): void;
}

/**
 * The events of one subscription and partition that are on their way to one subscriber, in order. An event stays
 * until what it changed is durable, so after a failed write the lane simply goes through them again.
 */
export class Lane {
  readonly subscriber: Subscriber;
  readonly key: string;
  readonly consumer: Consumer;
  readonly events: Envelope[] = [];
  /** How many of `events` have been handed over, and are running or waiting for their commit. */
  taken = 0;
  /** While it lags, the live feed passes it by, and this is the next offset that it has to read for itself. */
  lagFrom: number | undefined;
  pin: Segment | undefined;
  closed = false;
  readonly #feeder: Feeder;

  constructor(feeder: Feeder, subscriber: Subscriber, key: string, createConsumer: (lane: Lane) => Consumer) {
    this.#feeder = feeder;
    this.subscriber = subscriber;
    this.key = key;
    this.consumer = createConsumer(this);
  }

  /** The next event to hand over. */
  get next(): Envelope | undefined {
    return this.closed ? undefined : this.events[this.taken];
  }

  /** Where reading would have to resume for this lane to miss nothing. */
  get resumeAt(): number | undefined {
    return this.events[0]?.resumeAt ?? this.lagFrom;
  }

  push(event: Envelope): void {
    this.events.push(event);
    this.consumer.wake();
  }

  /** The oldest `count` events are finished with for good. */
  confirm(count: number): void {
    if (count === this.events.length) this.events.length = 0;
    else this.events.splice(0, count);
    this.taken -= count;
    this.#feeder.progressed(this);
  }

  /** The last `count` events that were handed over have to be handed over again. */
  giveBack(count: number): void {
    this.taken = Math.max(0, this.taken - count);
    if (this.closed) this.#feeder.progressed(this);
  }

  close(): void {
    this.closed = true;
    this.consumer.close();
  }
}
