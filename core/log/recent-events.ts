import type { Envelope } from './envelope.ts';

const MAX_PAGE_EVENTS = 1024;
/** Enough for a laggard to rejoin the live feed from memory. */
const MIN_RECENT_EVENTS = 64;
/** A buffer of n events may also hold n times this many bytes. */
export const BYTES_PER_BUFFERED_EVENT = 1024;

/** The events from the offset that was asked for up to `next`, with no duplicates. */
export interface Page {
  readonly events: readonly Envelope[];
  readonly next: number;
}

/** The end of a partition, in memory: all of its events from `from` on. */
export class RecentEvents {
  from: number;
  readonly #capacity: number;
  readonly #events: Envelope[] = [];
  #bytes = 0;

  constructor(from: number, capacity: number) {
    this.from = from;
    this.#capacity = capacity;
  }

  add(event: Envelope): void {
    this.#events.push(event);
    this.#bytes += event.weight;
  }

  /**
   * Drops what does not fit, and most of what lies before `passed`. Holding on to events that all have passed would
   * carry them through garbage collections, which costs more than a laggard's reading them from the log again.
   */
  trim(passed: number): void {
    const events = this.#events;
    let dropped = 0;
    for (; dropped < events.length; dropped++) {
      const event = events[dropped] as Envelope;
      const { offset } = event.entry;
      const left = events.length - dropped;
      const fits = left <= this.#capacity && this.#bytes <= this.#capacity * BYTES_PER_BUFFERED_EVENT;
      if (fits && (offset >= passed || left <= MIN_RECENT_EVENTS)) break;
      this.#bytes -= event.weight;
      this.from = offset + 1;
    }
    events.splice(0, dropped);
  }

  /** `end` is how far the partition has been read. */
  page(from: number, end: number): Page {
    const events = this.#events;
    let low = 0;
    for (let high = events.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((events[middle] as Envelope).entry.offset < from) low = middle + 1;
      else high = middle;
    }
    return {
      events: events.slice(low, low + MAX_PAGE_EVENTS),
      next: events[low + MAX_PAGE_EVENTS]?.entry.offset ?? end,
    };
  }
}
