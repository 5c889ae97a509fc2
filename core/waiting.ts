import { setTimeout as delay } from 'node:timers/promises';
import { MillraceError } from './errors.ts';
import { abortSignal, type Rule, shape } from './options.ts';

/** Options of anything that only waits. */
export interface WaitOptions {
  /** Stops the wait. What had begun may still finish. */
  readonly signal?: AbortSignal | undefined;
}

export const waitOptions: Rule = shape({ signal: abortSignal });

export type Awaitable<T> = T | PromiseLike<T>;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

export function ignore(): void {}

export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  return { promise, resolve, reject };
}

/** Wakes all who are waiting. A notice with nobody waiting is not remembered, so waiters check their condition first. */
export class Condition {
  #next: Deferred<void> | undefined;

  wait(): Promise<void> {
    this.#next ??= deferred();
    return this.#next.promise;
  }

  notifyAll(): void {
    this.#next?.resolve();
    this.#next = undefined;
  }
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return delay(ms, undefined, { signal }).catch(ignore);
}

/** The pause after a failure of a store or a log: 50 ms at first, doubling up to 2 s. */
export function recoveryDelayMs(failures: number): number {
  return Math.min(2000, 25 * 2 ** failures);
}

export function aborted(signal: AbortSignal): MillraceError {
  if (signal.reason instanceof MillraceError) return signal.reason;
  return new MillraceError('ABORTED', 'The wait was aborted. What had begun may still finish.', {
    cause: signal.reason,
  });
}

/** Starts some work unless `signal` has aborted, and stops waiting for it when it does. */
export function abortable<T>(signal: AbortSignal | undefined, start: () => Promise<T>): Promise<T> {
  if (signal === undefined) return start();
  if (signal.aborted) return Promise.reject(aborted(signal));
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(aborted(signal));
    const work = start();
    signal.addEventListener('abort', onAbort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort));
  });
}

/** Polls a condition that has too many inputs to signal. Only `drain` and `stop` wait this way. */
export async function until(condition: () => boolean, signal: AbortSignal): Promise<void> {
  for (let round = 0; !condition(); round++) {
    if (signal.aborted) throw aborted(signal);
    await sleep(Math.min(10, 1 + round / 4));
  }
}

/** Like `Promise.all`, but leaves nothing running when it rejects. */
export async function allFinished<T>(promises: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

/** Shares runs of `task`: each caller gets the result of a run that began after its call, and runs never overlap. */
export function coalesce<T>(task: () => Promise<T>): () => Promise<T> {
  let running: Promise<T> | undefined;
  let queued: Promise<T> | undefined;
  const start = (): Promise<T> => {
    queued = undefined;
    running = task().finally(() => {
      running = undefined;
    });
    return running;
  };
  return () => {
    if (queued !== undefined) return queued;
    if (running === undefined) return start();
    queued = running.then(start, start);
    return queued;
  };
}

/** Runs `task` now and then, never twice at once. What fails has been reported as an outage, and is tried next time. */
export function repeat(intervalMs: number, task: () => Promise<unknown>): NodeJS.Timeout {
  let running = false;
  const run = async (): Promise<void> => {
    if (running) return;
    running = true;
    await task().catch(ignore);
    running = false;
  };
  return setInterval(run, intervalMs).unref();
}
