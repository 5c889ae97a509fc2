import { type Fetched, type FetchPosition, hasBatch } from '../protocol/fetch.ts';
import { answerFinder, placeOf } from '../protocol/wire.ts';
import { POOL_SIZES } from './pool.ts';

const LONG_WAIT_MS = 5000;
const SHORT_WAIT_MS = 10;

/** One connection is kept for short polls. */
const LONG_POLLS = POOL_SIZES.poll - 1;

type Fetch = (positions: readonly FetchPosition[], waitMs: number) => Promise<readonly Fetched[]>;

interface Waiter {
  readonly position: FetchPosition;
  readonly owner: object;
  readonly deadline: number;
  resolve(fetched: Fetched | undefined): void;
  reject(error: unknown): void;
}

const hasNews = (fetched: Fetched, from: number): boolean =>
  fetched.errorCode !== 0 || from > fetched.highWatermark || hasBatch(fetched);

/**
 * The reads that wait at one broker.
 *
 * A poll cannot be changed or called back once it is sent, so reads that begin together share one, and a later read
 * takes another connection. When those run out, the rest share polls that are kept short so that others can join.
 */
export class LongPoll {
  readonly #fetch: Fetch;
  readonly #unsettled = new Set<Waiter>();
  #queue: Waiter[] = [];
  #longPolls = 0;
  #inShortPoll = false;
  #scheduled = false;

  constructor(fetch: Fetch) {
    this.#fetch = fetch;
  }

  /** Resolves with nothing if nothing arrives for some seconds, or when the signal is aborted. */
  wait(owner: object, position: FetchPosition, signal: AbortSignal | undefined): Promise<Fetched | undefined> {
    if (signal?.aborted) return Promise.resolve(undefined);
    return new Promise((resolve, reject) => {
      const abort = (): void => waiter.resolve(undefined);
      const settling =
        <T>(settle: (outcome: T) => void) =>
        (outcome: T) => {
          this.#unsettled.delete(waiter);
          signal?.removeEventListener('abort', abort);
          settle(outcome);
        };
      const waiter: Waiter = {
        position,
        deadline: performance.now() + LONG_WAIT_MS / 2,
        owner,
        resolve: settling(resolve),
        reject: settling(reject),
      };
      signal?.addEventListener('abort', abort);
      this.#unsettled.add(waiter);
      this.#queue.push(waiter);
      this.#schedule();
    });
  }

  /** Ends the waits of one log, while those of the others go on. */
  dismiss(owner: object, error: Error): void {
    for (const waiter of this.#unsettled) if (waiter.owner === owner) waiter.reject(error);
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#dispatch();
    });
  }

  #dispatch(): void {
    // Waiting for the short poll gathers its reads and the queue into the next free long one, so an idle silo settles.
    while (!this.#inShortPoll && this.#queue.length > 0) {
      const sharing = new Map<string, Waiter>();
      const later: Waiter[] = [];
      for (const waiter of this.#queue) {
        if (!this.#unsettled.has(waiter)) continue;
        const place = placeOf(waiter.position);
        if (sharing.has(place)) later.push(waiter);
        else sharing.set(place, waiter);
      }
      this.#queue = later;
      if (sharing.size > 0) void this.#poll([...sharing.values()]);
    }
  }

  async #poll(waiters: readonly Waiter[]): Promise<void> {
    const isLong = this.#longPolls < LONG_POLLS;
    if (isLong) this.#longPolls++;
    else this.#inShortPoll = true;
    try {
      const positions = waiters.map((waiter) => waiter.position);
      const answers = await this.#fetch(positions, isLong ? LONG_WAIT_MS : SHORT_WAIT_MS);
      const answerTo = answerFinder(answers);
      const now = performance.now();
      const starved: Waiter[] = [];
      for (const waiter of waiters) {
        const fetched = answerTo(waiter.position);
        if (fetched !== undefined && hasNews(fetched, waiter.position.from)) waiter.resolve(fetched);
        // Only the first partition with data is sure to get a batch, so one that was left out goes first next time.
        else if (fetched !== undefined && fetched.stableEnd > waiter.position.from && waiter !== waiters[0])
          starved.push(waiter);
        else if (now >= waiter.deadline) waiter.resolve(undefined);
        else this.#queue.push(waiter);
      }
      this.#queue.unshift(...starved);
    } catch (error) {
      for (const waiter of waiters) waiter.reject(error);
    } finally {
      if (isLong) this.#longPolls--;
      else this.#inShortPoll = false;
      this.#schedule();
    }
  }
}
