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
 *
 * A lane is _live_ while its track deals it events, and _lagging_ while it reads the log for itself. Either can be
 * _closed_, after which nothing more is handed over. Each event is _waiting_ and then _taken_, until it is confirmed
 * or given back. The last of those taken may belong to a _run_, the turn that is handling them now.
 */
export class Lane {
  readonly subscriber: Subscriber;
  readonly key: string;
  readonly consumer: Consumer;
  /** Its track's: the part of the window that holds a live lane's oldest event. */
  pin: Segment | undefined;

  readonly #feeder: Feeder;
  readonly #events: Envelope[] = [];
  #taken = 0;
  #lagFrom: number | undefined;
  #closed = false;
  /** How many events the run has, how many of its last ones a throw would undo, and how many it would be blamed on. */
  #inRun = 0;
  #undoable = 0;
  #suspected = 0;

  constructor(feeder: Feeder, subscriber: Subscriber, key: string, createConsumer: (lane: Lane) => Consumer) {
    this.#feeder = feeder;
    this.subscriber = subscriber;
    this.key = key;
    this.consumer = createConsumer(this);
  }

  get events(): readonly Envelope[] {
    return this.#events;
  }

  /** How many of `events` have been handed over, and are running or waiting for their commit. */
  get taken(): number {
    return this.#taken;
  }

  get closed(): boolean {
    return this.#closed;
  }

  get lagging(): boolean {
    return this.#lagFrom !== undefined;
  }

  /** The next offset that a lagging lane has to read. A live one has no need to. */
  get readsFrom(): number {
    return this.#lagFrom ?? Number.POSITIVE_INFINITY;
  }

  /** The next event to hand over. */
  get next(): Envelope | undefined {
    return this.#closed ? undefined : this.#events[this.#taken];
  }

  /** Where reading would have to resume for this lane to miss nothing. */
  get resumeAt(): number | undefined {
    return this.#events[0]?.resumeAt ?? this.#lagFrom;
  }

  /** Live to lagging. It keeps what is taken and one more, and reads the rest again. Its track has dealt up to `position`. */
  fallBehind(position: number): void {
    const events = this.#events;
    this.#lagFrom = events.splice(this.#taken + 1)[0]?.resumeAt ?? position;
    // Its few events must not keep alive the whole pages that they were read in.
    for (const [index, event] of events.entries()) events[index] = event.detached();
  }

  /** A lagging lane has been dealt all before `offset`. */
  readUpTo(offset: number): void {
    this.#lagFrom = offset;
  }

  /** Lagging to live. */
  rejoin(): void {
    this.#lagFrom = undefined;
  }

  close(): void {
    this.#closed = true;
    this.consumer.close();
  }

  push(event: Envelope): void {
    this.#events.push(event);
    this.consumer.wake();
  }

  /** For events that arrive together, so that the consumer finds them all. */
  pushAll(events: readonly Envelope[]): void {
    for (const event of events) this.#events.push(event);
    this.consumer.wake();
  }

  /** The next event is to become a dead letter, without reaching its handler. */
  condemnNext(error: unknown): void {
    this.#events[this.#taken] = (this.#events[this.#taken] as Envelope).withFault(error);
  }

  /** Waiting to taken. */
  take(count: number): void {
    this.#taken += count;
  }

  /** The oldest `count` events are finished with for good. */
  confirm(count: number): void {
    if (count === this.#events.length) this.#events.length = 0;
    else this.#events.splice(0, count);
    this.#taken -= count;
    this.#feeder.progressed(this);
  }

  /** Taken to waiting, for the last `count` that were taken. */
  giveBack(count: number = this.#taken): void {
    this.#taken = Math.max(0, this.#taken - count);
    if (this.#closed) this.#feeder.progressed(this);
  }

  get runLength(): number {
    return this.#inRun;
  }

  /** The events that are to blame if the run throws now. */
  get suspects(): readonly Envelope[] {
    return this.#events.slice(Math.max(0, this.#taken - this.#suspected), this.#taken);
  }

  get firstSuspect(): Envelope | undefined {
    return this.#suspected > 0 ? this.#events[Math.max(0, this.#taken - this.#suspected)] : undefined;
  }

  /** The run takes events for one call of a handler, which become the suspects. */
  takeForRun(count: number): void {
    this.#taken += count;
    this.#inRun += count;
    this.#undoable += count;
    this.#suspected = count;
  }

  /** The call takes more events than its first. */
  widenCall(count: number): void {
    const suspected = this.#suspected + count;
    this.takeForRun(count);
    this.#suspected = suspected;
  }

  /** The run has changed nothing so far, so none of its events needs redoing. */
  spareRun(): void {
    this.#undoable = 0;
  }

  /** Any event whose changes the run holds may be the cause of what fails next. */
  suspectRun(): void {
    this.#suspected = this.#undoable;
  }

  /** Gives back the events whose changes have been undone. */
  undoRun(): void {
    const undone = this.#undoable;
    this.#inRun -= undone;
    this.#undoable = this.#suspected = 0;
    this.giveBack(undone);
  }

  /** Gives how many events the run ended with. They stay taken. */
  endRun(): number {
    const count = this.#inRun;
    this.#inRun = this.#undoable = this.#suspected = 0;
    return count;
  }
}
