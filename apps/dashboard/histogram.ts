const SMALLEST_MS = 0.01;
const BUCKETS_PER_DOUBLING = 8;
/** Enough for an event that is years old. */
const BUCKETS = 45 * BUCKETS_PER_DOUBLING;

export interface Percentiles {
  readonly p50: number;
  readonly p99: number;
}

/** Durations in fixed space. From 0.01 ms up, a percentile is within 5% of the true one. */
export class Histogram {
  readonly #counts = new Float64Array(BUCKETS);
  #total = 0;

  add(durationMs: number): void {
    // Clocks differ, so an event can seem to come from the future.
    const doublings = durationMs > SMALLEST_MS ? Math.log2(durationMs / SMALLEST_MS) : 0;
    const bucket = Math.min(BUCKETS - 1, Math.round(doublings * BUCKETS_PER_DOUBLING));
    this.#counts[bucket] = (this.#counts[bucket] ?? 0) + 1;
    this.#total++;
  }

  /** Empties it. Gives null if it was empty. */
  take(): Percentiles | null {
    if (this.#total === 0) return null;
    const percentiles = { p50: this.#at(0.5), p99: this.#at(0.99) };
    this.#counts.fill(0);
    this.#total = 0;
    return percentiles;
  }

  #at(share: number): number {
    let left = Math.ceil(this.#total * share);
    const bucket = this.#counts.findIndex((count) => {
      left -= count;
      return left <= 0;
    });
    return Number((SMALLEST_MS * 2 ** (bucket / BUCKETS_PER_DOUBLING)).toPrecision(3));
  }
}
