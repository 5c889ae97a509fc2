import { BYTES_PER_BUFFERED_EVENT } from '../log/recent-events.ts';

const SEGMENTS = 16;
/** An event that many subscribers share is held once, and costs each of them only a reference. */
const DELIVERIES_PER_EVENT = 64;
/** However many share them, this many events fit. Their references cost a subscriber no more than its lane does. */
const MIN_SHARED_EVENTS = 128;

/** A stretch of the window. Each lane that keeps up pins the one that holds its oldest unconfirmed event. */
export class Segment {
  readonly from: number;
  readonly openedAt = performance.now();
  pins = 0;
  weight = 0;
  next: Segment | undefined;

  constructor(from: number) {
    this.from = from;
  }
}

/** Measures what a track holds in memory: all that it has handed out since the oldest event that is unconfirmed. */
export class Window {
  readonly #capacity: number;
  #oldest: Segment | undefined;
  #newest: Segment | undefined;
  #weight = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  get full(): boolean {
    return this.#weight >= this.#capacity;
  }

  get empty(): boolean {
    return this.#oldest === undefined;
  }

  /** When its oldest segment was opened. */
  get openedAt(): number {
    return this.#oldest?.openedAt ?? Number.POSITIVE_INFINITY;
  }

  /** Pins the segment that takes the event at `offset`, which is the newest that the track has seen. */
  pin(offset: number): Segment {
    const segment = this.#segmentFor(offset);
    segment.pins++;
    return segment;
  }

  charge(offset: number, deliveries: number, bytes: number): void {
    if (this.#oldest === undefined) return;
    const references = Math.min(deliveries / DELIVERIES_PER_EVENT, this.#capacity / MIN_SHARED_EVENTS);
    const weight = Math.max(1, references, bytes / BYTES_PER_BUFFERED_EVENT) | 0;
    this.#segmentFor(offset).weight += weight;
    this.#weight += weight;
  }

  /** Moves a pin forward to the segment that holds `offset`. */
  repin(pinned: Segment, offset: number): Segment {
    let segment = pinned;
    while (segment.next !== undefined && segment.next.from <= offset) segment = segment.next;
    segment.pins++;
    this.unpin(pinned);
    return segment;
  }

  unpin(segment: Segment): void {
    segment.pins--;
    while (this.#oldest?.pins === 0) {
      this.#weight -= this.#oldest.weight;
      this.#oldest = this.#oldest.next;
    }
    if (this.#oldest === undefined) this.#newest = undefined;
  }

  #segmentFor(offset: number): Segment {
    const newest = this.#newest;
    if (newest !== undefined && newest.weight < this.#capacity / SEGMENTS) return newest;
    this.#newest = new Segment(offset);
    if (newest === undefined) this.#oldest = this.#newest;
    else newest.next = this.#newest;
    return this.#newest;
  }
}
