import type { Batch } from './protocol/batch.ts';

export const READ_AHEAD_BYTES = 64 * 2 ** 20;

/** Retention may have taken older batches from the broker, and then a read must say so. */
const MAX_AGE_MS = 30_000;
const MAX_RUNS = 2048;

/** Consecutive batches from one fetch, and the size of that fetch. */
export interface Run {
  readonly batches: readonly Batch[];
  readonly bytes: number;
  readonly fetchedAt: number;
  /** The epoch of the leader that served them, or -1. */
  readonly epoch: number;
}

/** What a fetch brought beyond one page, kept as it came for the read that continues from there. */
export class ReadAhead {
  readonly #runs = new Map<string, Run>();
  #bytes = 0;

  take(partition: number, from: number): Run | undefined {
    const run = this.#remove(`${partition} ${from}`);
    this.#trim();
    return run !== undefined && performance.now() - run.fetchedAt < MAX_AGE_MS ? run : undefined;
  }

  keep(partition: number, from: number, run: Run): void {
    const key = `${partition} ${from}`;
    this.#remove(key);
    this.#runs.set(key, run);
    this.#bytes += run.bytes;
    this.#trim();
  }

  #trim(): void {
    for (const [key, { fetchedAt }] of this.#runs) {
      const fits = this.#bytes <= READ_AHEAD_BYTES && this.#runs.size <= MAX_RUNS;
      if (fits && performance.now() - fetchedAt < MAX_AGE_MS) return;
      this.#remove(key);
    }
  }

  #remove(key: string): Run | undefined {
    const run = this.#runs.get(key);
    this.#runs.delete(key);
    this.#bytes -= run?.bytes ?? 0;
    return run;
  }
}
