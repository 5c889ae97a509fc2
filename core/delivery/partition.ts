import { setImmediate as nextTick } from 'node:timers/promises';
import { hasCode, MillraceError, wrapError } from '../errors.ts';
import type { Log, LogBounds, LogEntry, LogPage, ReadRequest } from '../ports/log.ts';
import type { Outage } from '../silo/outage.ts';
import { Bell, coalesce, recoveryDelayMs, sleep } from '../waiting.ts';
import { Appender } from './appender.ts';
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
  onFull(): void;
}

/** One partition of a log. It follows the end once for all readers, and serves them from memory while they keep up. */
export class Partition {
  readonly number: number;
  readonly origin: Origin;
  readonly appender: Appender;
  readonly bufferSize: number;
  readonly indexesStreams: boolean;
  /** A fresh reading, shared by all who ask at once. */
  readonly bounds: () => Promise<LogBounds>;
  /** Hears that a track can deal no more until some commits are done. */
  readonly onFull: () => void;
  /** Rings when the live feed moves. */
  readonly moved = new Bell();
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
    this.onFull = options.onFull;
    this.bufferSize = options.bufferSize;
    this.#recent = new RecentEvents(0, options.bufferSize);
    this.indexesStreams = options.indexesStreams;
    this.appender = new Appender(log, this.number, outage, options.onAppend);
    this.bounds = coalesce(async () => {
      const bounds = await this.#ask(() => log.bounds(this.number));
      this.appender.knownEnd = Math.max(this.appender.knownEnd, bounds.end);
      return bounds;
    });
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
    if (from >= this.#recent.from) return this.#recent.page(from, this.end);

    // A log in memory answers in microtasks, and a long backlog must not shut out the event loop.
    await nextTick();
    const { end } = this;
    const page = await this.#readLog({ from, ...hints });
    if (typeof page === 'number') return { events: [Envelope.lost(this.origin, from, page)], next: page };
    const entries = page.next <= end ? page.entries : page.entries.filter((entry) => entry.offset < end);
    const unique = (await this.#duplicates?.withoutPast(entries)) ?? entries;
    return { events: unique.map((entry) => new Envelope(entry, this.origin)), next: Math.min(page.next, end) };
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
        const page = begun
          ? await this.#readLog({ from: this.end, wait: true, signal: closed })
          : (await this.bounds()).end;
        begun = true;
        if (typeof page !== 'number' && page.entries.length >= MIN_DEFERRED_EVENTS) await letProducersGoFirst();
        if (typeof page === 'number') this.#restartAt(page);
        else this.#remember((await this.#duplicates?.withoutLive(page.entries)) ?? page.entries, page.next);
        failures = 0;
      } catch {
        await sleep(recoveryDelayMs(++failures), closed);
      }
      this.moved.ring();
    }
    this.#following = false;
    this.moved.ring();
  }

  #restartAt(end: number): void {
    const { idWindow } = this.#options;
    this.#recent = new RecentEvents(end, this.bufferSize);
    this.end = end;
    this.appender.knownEnd = Math.max(this.appender.knownEnd, end);
    if (idWindow !== undefined) this.#duplicates = new Duplicates((from, to) => this.#scan(from, to), end, idWindow);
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

  async *#scan(from: number, to: number): AsyncGenerator<readonly LogEntry[]> {
    for (let next = from; next < to; ) {
      const page = await this.#readLog({ from: next });
      if (typeof page !== 'number')
        yield page.next <= to ? page.entries : page.entries.filter((entry) => entry.offset < to);
      next = typeof page === 'number' ? page : page.next;
    }
  }

  /** Gives the log's start instead of a page, if retention has gone past `from`. */
  async #readLog(request: ReadRequest): Promise<LogPage | number> {
    try {
      return await this.#ask(() => this.#options.log.read(this.number, request));
    } catch (error) {
      if (!hasCode(error, 'OFFSET_OUT_OF_RANGE')) throw error;
      const { start, end } = await this.bounds();
      if (request.from < start) return start;
      if (request.from > end) this.#giveUp(shrunk(this.number, request.from, end));
      throw this.failure ?? error;
    }
  }

  async #ask<T>(request: () => Promise<T>): Promise<T> {
    const { outage, closed } = this.#options;
    closed.throwIfAborted();
    try {
      const answer = await request();
      if (outage.ongoing) outage.succeeded('read');
      return answer;
    } catch (cause) {
      const error = wrapError('LOG_UNAVAILABLE', 'The log failed', cause);
      if (error.code === 'LOG_REPLACED') this.#giveUp(error);
      else if (error.code !== 'OFFSET_OUT_OF_RANGE' && !closed.aborted) outage.failed('read', error);
      throw error;
    }
  }

  #giveUp(error: MillraceError): void {
    if (this.failure === undefined) this.#options.outage.ended(error);
    this.failure = error;
    this.appender.close(error);
    this.moved.ring();
  }
}

/**
 * The append that brought a page has also answered its producers. Their next one needs a few turns of the event loop to
 * get under way, and is then flushed while the page is handled, and not after it.
 */
async function letProducersGoFirst(): Promise<void> {
  for (let turns = 0; turns < 4; turns++) await nextTick();
}

export function shrunk(partition: number, position: number, end: number): MillraceError {
  const message = `Partition ${partition} was read up to offset ${position}, but now ends at ${end}. The log has been replaced, or has lost data.`;
  return new MillraceError('LOG_REPLACED', message);
}
