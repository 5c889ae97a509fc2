import { setMaxListeners } from 'node:events';
import { MillraceError } from './errors.ts';

/** Where a silo stands between its start and its end. */
export class Lifetime {
  /** The same as `closed` and `stopping`, and cheaper to read on every call. */
  isClosed = false;
  running = true;

  readonly #stopping = new AbortController();
  readonly #closed = new AbortController();
  /** What waits for the start to succeed, until it has. */
  #atStart: (() => void)[] | undefined = [];

  constructor() {
    setMaxListeners(0, this.stopping, this.closed);
  }

  /** Aborts when the silo starts refusing new work from outside. */
  get stopping(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Aborts when nothing more may run. */
  get closed(): AbortSignal {
    return this.#closed.signal;
  }

  get started(): boolean {
    return this.#atStart === undefined;
  }

  whenStarted(action: () => void): void {
    if (this.#atStart === undefined) action();
    else this.#atStart.push(action);
  }

  finishStarting(): void {
    const actions = this.#atStart ?? [];
    this.#atStart = undefined;
    for (const action of actions) action();
  }

  assertRunning(): void {
    if (!this.running) throw this.stopping.reason;
  }

  beginStopping(cause?: unknown): void {
    this.running = false;
    this.#stopping.abort(new MillraceError('SILO_STOPPED', 'The silo has stopped, or is stopping.', { cause }));
  }

  close(): void {
    this.isClosed = true;
    this.#closed.abort(this.stopping.reason);
  }
}
