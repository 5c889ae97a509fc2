import { ignore, sleep } from '../../core/waiting.ts';
import { Waiters } from '../memory/local-log.ts';
import type { Changes } from './connection.ts';
import { type LogCollection, type Mark, ORIGIN } from './log-collection.ts';

/** With a change stream, a survey only makes up for what the stream missed while it was being opened. */
const FIRST_SURVEY_MS = 250;
const MAX_SURVEY_MS = 10_000;
const CHANGE_WAIT_MS = 1000;
/** Without one, as on a standalone server, surveys are the only news of other writers. */
const POLL_MS = 250;
const POLLS_BEFORE_WATCHING_AGAIN = 20;
const MAX_WAIT_MS = 60_000;
const INSERTS = [{ $match: { operationType: 'insert' } }, { $project: { documentKey: 1 } }];

interface Insert {
  readonly documentKey: { readonly _id: { readonly partition?: number; readonly offset: number } };
}

/** What this process knows of where the partitions end, and the readers that wait there. */
export class LogTails {
  readonly #collection: LogCollection;
  readonly #tails = new Map<number, Mark>();
  /** The highest offset at which a pack is said to begin. It wakes readers, but no writer may build on it. */
  readonly #announced = new Map<number, number>();
  readonly #waiters = new Waiters();
  readonly #closing = new AbortController();
  #waitTimer: NodeJS.Timeout | undefined;
  #changes: Changes<Insert> | undefined;

  constructor(collection: LogCollection) {
    this.#collection = collection;
  }

  of(partition: number): Mark {
    return this.#tails.get(partition) ?? ORIGIN;
  }

  advance(partition: number, { end, bytes, timestamp }: Mark): void {
    if (end <= this.of(partition).end) return;
    this.#tails.set(partition, { end, bytes, timestamp });
    this.#waiters.wake(partition);
  }

  /** Hears that the partition's stamps have been brought back to `timestamp`. */
  restamped(partition: number, timestamp: number): void {
    const tail = this.of(partition);
    if (tail.timestamp > timestamp) this.#tails.set(partition, { ...tail, timestamp });
  }

  async survey(): Promise<void> {
    const { tails } = await this.#collection.survey();
    for (const [partition, tail] of tails.entries()) this.advance(partition, tail);
  }

  /** Resolves at once unless `from` is the end, and otherwise when there may be more or the server is in trouble. */
  async wait(partition: number, from: number, signal: AbortSignal | undefined): Promise<void> {
    if (this.#waitTimer === undefined && !this.#closing.signal.aborted) {
      this.#waitTimer = setInterval(() => this.#waiters.wakeAll(), MAX_WAIT_MS).unref();
      void this.#follow();
    }
    const atEnd = from === this.of(partition).end && from > (this.#announced.get(partition) ?? -1);
    if (atEnd && !this.#closing.signal.aborted) await this.#waiters.wait(partition, signal);
  }

  close(): void {
    this.#closing.abort();
    clearInterval(this.#waitTimer);
    this.#waiters.wakeAll();
    this.#changes?.close();
  }

  async #follow(): Promise<void> {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      // Polling does the same job when a change stream is refused or breaks, so that failure needs no report.
      await this.#watch().catch(ignore);
      for (let polls = 0; polls < POLLS_BEFORE_WATCHING_AGAIN && !signal.aborted; polls++) {
        // The woken readers meet the same failure, and report it.
        await this.survey().catch(() => this.#waiters.wakeAll());
        await sleep(POLL_MS, signal);
      }
    }
  }

  async #watch(): Promise<void> {
    const changes = this.#collection.connection.watch<Insert>(this.#collection.name, INSERTS, CHANGE_WAIT_MS);
    this.#changes = changes;
    try {
      for (let surveyAt = 0, pauseMs = FIRST_SURVEY_MS; !this.#closing.signal.aborted; ) {
        const pack = (await changes.next())?.documentKey?._id;
        if (pack?.partition !== undefined) this.#announce(pack.partition, pack.offset);
        if (performance.now() >= surveyAt && !this.#closing.signal.aborted) {
          await this.survey();
          surveyAt = performance.now() + pauseMs;
          pauseMs = Math.min(MAX_SURVEY_MS, pauseMs * 2);
        }
      }
    } finally {
      changes.close();
    }
  }

  #announce(partition: number, offset: number): void {
    if (offset < this.of(partition).end) return;
    this.#announced.set(partition, offset);
    this.#waiters.wake(partition);
  }
}
