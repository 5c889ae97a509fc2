const FIRST_HOLD_MS = 100;

export interface Arrival<W> {
  readonly work: W;
  readonly number: number;
}

/** The waiting calls of one kind that may pass the rest of a mailbox, so that finding the next takes no search. */
export class Arrivals<W extends { readonly stage: string }> {
  #all: Arrival<W>[] = [];
  #next = 0;

  add(arrival: Arrival<W>): void {
    this.#all.push(arrival);
  }

  /** Forgets those at the front that have left the mailbox. */
  prune(): void {
    while (this.#next < this.#all.length && this.#all[this.#next]?.work.stage !== 'waiting') this.#next++;
    if (this.#next * 2 <= this.#all.length) return;
    this.#all = this.#all.slice(this.#next);
    this.#next = 0;
  }

  oldest(): Arrival<W> | undefined {
    this.prune();
    return this.#all[this.#next];
  }
}

/**
 * Holds interleaving calls back until the running ones have ended, for the sake of work that cannot run beside them.
 * A running call may be waiting for a held one, so those that are held are let go after a pause, which doubles.
 */
export class Hold {
  readonly work: object;
  readonly #maxMs: number;
  #ms: number;
  #until: number;
  #releasedThrough = 0;

  constructor(work: object, maxMs: number) {
    this.work = work;
    this.#maxMs = maxMs;
    this.#ms = Math.min(FIRST_HOLD_MS, maxMs);
    this.#until = performance.now() + this.#ms;
  }

  keeps({ number }: Arrival<unknown>, latest: number): boolean {
    const now = performance.now();
    if (now >= this.#until) {
      this.#releasedThrough = latest;
      this.#ms = Math.min(2 * this.#ms, this.#maxMs);
      this.#until = now + this.#ms;
    }
    return number > this.#releasedThrough;
  }
}
