/** An outbox that has got nowhere for this long no longer keeps its grain in memory. */
export const STALL_MS = 1000;
const MEMORY_MS = 60_000;

/**
 * A silo's stalled outboxes. A grain that leaves memory misses the answer to a send in flight, and sends again. With a
 * destination that is only slow that would never end, so a send gets twice as long as the slowest that worked lately.
 */
export class Stalls {
  count = 0;
  #slowestMs = 0;
  #forgetAt = 0;

  /** How long a send in flight may take before it counts as stalled. */
  get limitMs(): number {
    return performance.now() < this.#forgetAt ? Math.max(STALL_MS, 2 * this.#slowestMs) : STALL_MS;
  }

  /** A send has worked after more than `STALL_MS`. */
  wasSlow(tookMs: number): void {
    const now = performance.now();
    if (now >= this.#forgetAt || 2 * tookMs > this.#slowestMs) {
      this.#slowestMs = now < this.#forgetAt ? Math.max(this.#slowestMs, tookMs) : tookMs;
      this.#forgetAt = now + MEMORY_MS;
    }
  }
}
