import { setImmediate as nextTick } from 'node:timers/promises';
import { hasCode, MillraceError, messageOf, wrapError } from '../errors.ts';
import { HEAP_BYTES } from '../heap.ts';
import { Lineage } from '../history/lineage.ts';
import { type Reached, unexplainedLoss } from '../history/witness.ts';
import type { Outage } from '../outage.ts';
import type { Log, LogBounds, LogEntry, LogPage, ReadRequest } from '../ports/log.ts';
import { Condition, coalesce, recoveryDelayMs, sleep } from '../waiting.ts';
import { Appender } from './appender.ts';
import { decodeAhead } from './decode-ahead.ts';
import { Duplicates } from './duplicates.ts';
import { Envelope, type Origin } from './envelope.ts';
import { type Page, RecentEvents } from './recent-events.ts';

/** A smaller page is handled too soon to keep a flush waiting. */
const MIN_DEFERRED_EVENTS = 32;

/** A reader of the live feed, which is done with all before its position. */
interface Follower {
  readonly position: number;
}

export interface PartitionOptions {
  readonly log: Log;
  readonly origin: Origin;
  readonly outage: Outage;
  readonly bufferSize: number;
  /** How far back a caller's id is checked, unless the log refuses duplicates itself. */
  readonly idWindow: number | undefined;
  readonly indexesStreams: boolean;
  readonly closed: AbortSignal;
  onAppend(count: number): void;
  /** The log has lost the offsets from `end` up to `reached`, and goes on from there. */
  onCut(end: number, reached: number): void;
  /** The error for a loss that only an administrator can accept. */
  refusal(reason: string): MillraceError;
}

/** One partition of a log. It follows the end once for all readers, and serves them from memory while they keep up. */
export class Partition {
  readonly number: number;
  readonly origin: Origin;
  readonly appender: Appender;
  readonly lineage: Lineage;
  readonly bufferSize: number;
  readonly indexesStreams: boolean;
  /** A fresh reading, shared by all who ask at once. */
  readonly bounds: () => Promise<LogBounds>;
  /** Notified when the live feed moves. */
  readonly moved = new Condition();
  /** How far the live feed has been read. */
  end = 0;
  /** The log is no longer the one that the store's positions refer to, so nothing more is read or written. */
  failure: MillraceError | undefined;
  readonly #options: PartitionOptions;
  #duplicates: Duplicates | undefined;
  #recent: RecentEvents;
  readonly #followers = new Set<Follower>();
  #following = false;

  constructor(options: PartitionOptions) {
    const { log, origin, outage } = options;
    this.#options = options;
    this.number = origin.partition;
    this.origin = origin;
    this.bufferSize = options.bufferSize;
    this.#recent = new RecentEvents(0, options.bufferSize);
    this.indexesStreams = options.indexesStreams;
    this.appender = new Appender(log, this.number, outage, options.onAppend);
    this.lineage = new Lineage({
      endOfEpoch: (epoch) => this.#ask(async () => log.endOfEpoch?.(this.number, epoch)),
      epochEnded: (end) => {
        this.appender.knownEnd = Math.min(this.appender.knownEnd, end);
      },
      cut: (end, reached) => {
        this.appender.knownEnd = end;
        if (end < this.end) this.#restartAt(end);
        options.onCut(end, reached);
      },
    });
    this.bounds = coalesce(async () => {
      const bounds = await this.#ask(() => log.bounds(this.number));
      if (bounds.epoch !== undefined) await this.lineage.saw(bounds.end, bounds.epoch);
      this.appender.knownEnd = Math.max(this.appender.knownEnd, bounds.end);
      return bounds;
    });
  }

  /** Stops the partition for good, and throws, if the log has lost what was read and cannot say where it was cut. */
  async verify(reached: Reached): Promise<void> {
    const from = await this.#ask(() => unexplainedLoss(this.#options.log, this.number, reached));
    if (from === undefined) return;
    this.giveUp(this.#options.refusal(`partition ${this.number} no longer holds all that was read from it`));
    throw this.failure;
  }

  /** Keeps the live feed running until the result is called. A silo does not read partitions that it has no use for. */
  follow(follower: Follower): () => void {
    this.#followers.add(follower);
    if (!this.#following) void this.#follow();
    return () => this.#followers.delete(follower);
  }

  get followed(): boolean {
    return this.#following;
  }

  offsetAt(timestamp: number): Promise<number> {
    return this.#ask(() => this.#options.log.offsetAt(this.number, timestamp));
  }

  /** Waits until there is something at `from`. If retention has dropped that, the page is one stand-in for the loss. */
  async read(from: number, hints: Pick<ReadRequest, 'stream' | 'limit'> = {}): Promise<Page> {
    while (from >= this.end) {
      this.#options.closed.throwIfAborted();
      if (this.failure !== undefined) throw this.failure;
      await this.moved.wait().finally(this.follow({ position: from }));
    }
    if (from >= this.#recent.from) return decodeAhead(this.#recent.page(from, this.end), hints.stream);

    // A log in memory answers in microtasks, and a long backlog must not shut out the event loop.
    await nextTick();
    const { end } = this;
    const page = await this.#readLog({ from, ...hints });
    if (typeof page === 'number') return { events: [Envelope.lost(this.origin, from, page)], next: page };
    const entries = page.next <= end ? page.entries : page.entries.filter((entry) => entry.offset < end);
    const unique = (await this.#duplicates?.withoutPast(entries)) ?? entries;
    const events = unique.map((entry) => new Envelope(entry, this.origin));
    return decodeAhead({ events, next: Math.min(page.next, end) }, hints.stream);
  }

  /** Like `read`, but tries until it works. It gives nothing once `signal` aborts. */
  async readPatiently(
    from: number,
    signal: AbortSignal,
    hints?: Pick<ReadRequest, 'stream' | 'limit'>,
  ): Promise<Page | undefined> {
    for (let failures = 1; !signal.aborted && this.failure === undefined; failures++) {
      try {
        const page = await this.read(from, hints);
        return signal.aborted ? undefined : page;
      } catch {
        await sleep(recoveryDelayMs(failures), signal);
      }
    }
    return undefined;
  }

  async #follow(): Promise<void> {
    const { closed } = this.#options;
    this.#following = true;
    for (let failures = 0, begun = false; !closed.aborted && this.failure === undefined && this.#followers.size > 0; ) {
      try {
        // Whatever made the log fail may have taken its tail too.
        if (begun && failures > 0) await this.#verifyFeed();
        const { cuts } = this.lineage;
        const page = begun
          ? await this.#readLog({ from: this.end, wait: true, signal: closed })
          : (await this.bounds()).end;
        if (typeof page === 'number') {
          this.#restartAt(page);
        } else {
          // The append that brought the page has also answered its producers. Their next one is then flushed while the
          // page is handled, and not after it.
          if (page.entries.length >= MIN_DEFERRED_EVENTS) await this.appender.underWay();
          const unique = (await this.#duplicates?.withoutLive(page.entries)) ?? page.entries;
          if (cuts === this.lineage.cuts) this.#remember(unique, page.next);
        }
        begun = true;
        failures = 0;
      } catch {
        await sleep(recoveryDelayMs(++failures), closed);
      }
      this.moved.notifyAll();
    }
    this.#following = false;
    this.moved.notifyAll();
  }

  /** A log with epochs is checked as each new one is seen, and a new leader's end can trail for a moment. */
  async #verifyFeed(): Promise<void> {
    const { epoch = 0 } = await this.bounds();
    const { lineage } = this;
    if (lineage.epoch === undefined || epoch < lineage.epoch)
      await this.verify({ offset: this.end, witness: lineage.witness });
  }

  #restartAt(end: number): void {
    const { idWindow } = this.#options;
    this.#recent = new RecentEvents(end, this.bufferSize);
    this.end = end;
    this.appender.knownEnd = Math.max(this.appender.knownEnd, end);
    if (idWindow !== undefined) this.#duplicates = new Duplicates((from, to) => this.scan(from, to), end, idWindow);
  }

  #remember(entries: readonly LogEntry[], next: number): void {
    let passed = this.end;
    for (const { position } of this.#followers) passed = Math.min(passed, position);
    // Room is made first, so that the newest page is always whole.
    this.#recent.trim(passed);
    for (const entry of entries) this.#recent.add(new Envelope(entry, this.origin));
    this.end = next;
    this.appender.knownEnd = Math.max(this.appender.knownEnd, next);
  }

  /** The retained entries from `from` up to `to`, duplicates included. */
  async *scan(from: number, to: number): AsyncGenerator<readonly LogEntry[]> {
    for (let next = from; next < to; ) {
      const page = await this.#readLog({ from: next });
      if (typeof page !== 'number')
        yield page.next <= to ? page.entries : page.entries.filter((entry) => entry.offset < to);
      next = typeof page === 'number' ? page : page.next;
    }
  }

  /** Gives the log's start instead of a page, if retention has gone past `from`. */
  async #readLog(request: ReadRequest): Promise<LogPage | number> {
    const { lineage } = this;
    const { cuts } = lineage;
    let page: LogPage;
    try {
      page = await this.#ask(() => this.#options.log.read(this.number, request));
    } catch (error) {
      if (!hasCode(error, 'OFFSET_OUT_OF_RANGE')) throw error;
      const { start, end } = await this.bounds();
      if (request.from < start) return start;
      if (request.from > end && cuts === lineage.cuts) await this.#verifyEnd(request.from);
      throw error;
    }
    if (lineage.epoch !== undefined) {
      const last = page.entries.at(-1);
      if (last?.epoch !== undefined) await lineage.saw(last.offset + 1, last.epoch);
      // What the page has passed over has no epoch to show.
      if (page.next > lineage.reached) await this.bounds();
      if (cuts !== lineage.cuts) throw new MillraceError('LOG_UNAVAILABLE', 'The log lost its tail during the read.');
    }
    lineage.keepWitness(page);
    return page;
  }

  /** The log ends before `offset`. Its epochs explain that only if it has the offset still, and is about to show it. */
  async #verifyEnd(offset: number): Promise<void> {
    const { epoch } = this.lineage;
    const end =
      epoch === undefined ? undefined : await this.#ask(async () => this.#options.log.endOfEpoch?.(this.number, epoch));
    if ((end ?? -1) < offset) await this.verify({ offset });
  }

  async #ask<T>(request: () => Promise<T>): Promise<T> {
    const { outage, closed } = this.#options;
    const operation = `read of partition ${this.number}`;
    closed.throwIfAborted();
    try {
      const answer = await request();
      if (outage.ongoing) {
        outage.succeeded(operation);
        this.appender.heardFromLog();
      }
      return answer;
    } catch (cause) {
      const error = wrapError('LOG_UNAVAILABLE', 'The log failed', cause);
      this.origin.codec?.custom?.notice(error);
      if (error.code === 'LOG_REPLACED')
        this.giveUp(this.#options.refusal(messageOf(cause).replace(/^LOG_REPLACED: |\.$/g, '')));
      else if (error.code !== 'OFFSET_OUT_OF_RANGE' && !closed.aborted) outage.failed(operation, error);
      throw error;
    }
  }

  /** Nothing more is read or written. */
  giveUp(error: MillraceError): void {
    if (this.failure !== undefined) return;
    this.#options.outage.ended(error);
    this.failure = error;
    this.appender.close(error);
    this.moved.notifyAll();
  }
}

/** A buffered event takes under 512 bytes of heap, so this gives one track of each partition a 32nd of it in all. */
export function defaultBufferSize(partitions: number): number {
  return Math.max(256, Math.min(8192, Math.floor(HEAP_BYTES / 16_384 / partitions)));
}
