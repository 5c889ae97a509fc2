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
