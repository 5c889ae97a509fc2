/** Allows `burst` uses at once, and `perSecond` in the long run. */
export class Allowance {
  readonly #perSecond: number;
  readonly #burst: number;
  #left: number;
  #countedAt = performance.now();

  constructor(perSecond: number, burst: number) {
    this.#perSecond = perSecond;
    this.#burst = burst;
    this.#left = burst;
  }

  take(): boolean {
    const now = performance.now();
    // No time at an infinite rate would come to NaN.
    const earned = now > this.#countedAt ? ((now - this.#countedAt) / 1000) * this.#perSecond : 0;
    this.#left = Math.min(this.#burst, this.#left + earned);
    this.#countedAt = now;
    if (this.#left < 1) return false;
    this.#left--;
    return true;
  }
}

/** Runs an action soon after it is asked for, but once for all the requests that come during a pause. */
export class Throttle {
  readonly #action: () => void;
  readonly #pauseMs: () => number;
  #timer: NodeJS.Timeout | undefined;
  #pausedUntil = 0;
  #isStopped = false;

  constructor(action: () => void, pauseMs: () => number) {
    this.#action = action;
    this.#pauseMs = pauseMs;
  }

  request(): void {
    if (this.#isStopped) return;
    this.#timer ??= setTimeout(this.#run, Math.max(0, this.#pausedUntil - performance.now()));
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  readonly #run = (): void => {
    this.#timer = undefined;
    this.#pausedUntil = performance.now() + this.#pauseMs();
    this.#action();
  };
}
