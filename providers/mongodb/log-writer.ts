import { setTimeout as delay } from 'node:timers/promises';
import { hasCode } from '../../core/errors.ts';
import type { LogClock } from './log-clock.ts';
import { backoffRequestsOf, type LogCollection, startOf, tailOf } from './log-collection.ts';
import type { LogTails } from './log-tails.ts';

/** After a longer pause a writer looks before it inserts, since retention may have passed the end that it knew. */
const TRUST_TAIL_MS = 1000;
const CONFLICTS_BEFORE_BACKOFF_REQUEST = 3;
/** A backoff request is seen only after the others' next append, which may cost us one more try. */
const TRIES_IN_PAUSE = 2;
const MAX_PAUSE_MS = 1000;

/** Appends packs to one partition, in competition with other processes. */
export class PartitionWriter {
  /** Where an append that is not yet confirmed has put its pack. Retention must wait for it. */
  unconfirmed: number | undefined;
  readonly #collection: LogCollection;
  readonly #tails: LogTails;
  readonly #clock: LogClock;
  readonly #partition: number;
  #wroteAt = Number.NEGATIVE_INFINITY;
  #backoffRequestsSeen: number | undefined;
  #pauseMs = 0;

  constructor(collection: LogCollection, tails: LogTails, clock: LogClock, partition: number) {
    this.#collection = collection;
    this.#tails = tails;
    this.#clock = clock;
    this.#partition = partition;
  }

  /** Resolves with the offset of the pack's first entry. */
  async append(count: number, blocks: readonly Uint8Array[], bytes: number): Promise<number> {
    const partition = this.#partition;
    // The last winner knows the end without asking, so it would keep winning if it never backed off.
    if (this.#pauseMs > 0) await delay(this.#pauseMs);
    const began = performance.now();
    const { timeoutMs, primaryMs } = this.#collection.connection.waits;
    const deadline = began + timeoutMs + primaryMs;
    try {
      for (let conflicts = 0; performance.now() < deadline; conflicts++) {
        if (conflicts >= CONFLICTS_BEFORE_BACKOFF_REQUEST) {
          const tryMs = (performance.now() - began) / conflicts;
          await this.#collection.requestBackoff(partition, Math.min(MAX_PAUSE_MS, Math.ceil(TRIES_IN_PAUSE * tryMs)));
        }
        if (conflicts > 0 || performance.now() - this.#wroteAt > TRUST_TAIL_MS) await this.#findTail();
        await this.mendStamps();
        const tail = this.#tails.of(partition);
        const pack = {
          partition,
          offset: tail.end,
          end: tail.end + count,
          bytes: tail.bytes + bytes,
          timestamp: Math.max(this.#clock.now(), tail.timestamp),
        };
        this.unconfirmed = pack.offset;
        if (!(await this.#collection.insert(pack, blocks))) continue;
        await this.#confirm(pack.offset);
        this.#tails.advance(partition, pack);
        return pack.offset;
      }
    } finally {
      this.unconfirmed = undefined;
    }
    throw new Error(`other writers kept partition ${partition} busy for too long`);
  }

  /** Brings back the stamps that a wrong clock left in the future. */
  async mendStamps(): Promise<void> {
    if (!this.#clock.isAhead(this.#tails.of(this.#partition).timestamp)) return;
    const now = this.#clock.now();
    await this.#collection.restamp(this.#partition, now);
    this.#tails.restamped(this.#partition, now);
  }

  async #findTail(): Promise<void> {
    const last = await this.#collection.outlineAt(this.#partition);
    const head = await this.#collection.head(this.#partition);
    this.#backoffRequestsSeen = backoffRequestsOf(head, this.#partition)?.count;
    this.#tails.advance(this.#partition, tailOf(head, this.#partition, last));
  }

  async #confirm(offset: number): Promise<void> {
    this.#wroteAt = Number.NEGATIVE_INFINITY;
    const head = await this.#collection.head(this.#partition).catch(async (error) => {
      // The collection was dropped, and the log that takes its place must not begin with our pack.
      if (hasCode(error, 'LOG_REPLACED')) await this.#collection.remove(this.#partition, offset);
      throw error;
    });
    const start = startOf(head, this.#partition);
    if (offset < start.end) {
      this.#tails.advance(this.#partition, start);
      throw new Error(`retention passed offset ${offset} of partition ${this.#partition} while it was being written`);
    }
    const requests = backoffRequestsOf(head, this.#partition);
    this.#pauseMs =
      requests && requests.count !== this.#backoffRequestsSeen ? Math.min(requests.pauseMs, MAX_PAUSE_MS) : 0;
    this.#backoffRequestsSeen = requests?.count;
    this.#wroteAt = performance.now();
  }
}
