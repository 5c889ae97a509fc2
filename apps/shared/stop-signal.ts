import { constants } from 'node:os';

/** A terminal sends Ctrl-C to npm too, which passes it on: a repeat within this time is the same key press. */
const ECHO_MS = 500;
const PARENT_CHECK_MS = 250;

export interface StopHooks {
  /** Hears the first signal, as the exit code that a shell would give it. */
  onStop?(exitCode: number): void;
  beforeExit?(): void;
}

/** Aborts on SIGINT or SIGTERM. A second signal ends the process at once. `script` is the app's name in package.json. */
export function stopSignal(script: string, { onStop, beforeExit }: StopHooks = {}): AbortSignal {
  const stop = new AbortController();
  let first: { at: number; exitCode: number } | undefined;
  function onSignal(name: 'SIGINT' | 'SIGTERM'): void {
    if (first === undefined) {
      first = { at: performance.now(), exitCode: 128 + constants.signals[name] };
      onStop?.(first.exitCode);
      stop.abort();
    } else if (performance.now() - first.at > ECHO_MS) {
      beforeExit?.();
      process.exit(first.exitCode);
    }
  }
  process.on('SIGINT', onSignal).on('SIGTERM', onSignal);

  // npm passes a signal to its shell, which may die of it and leave this process holding the data directory.
  if (process.env.npm_lifecycle_event === script) {
    const parent = process.ppid;
    setInterval(() => {
      if (process.ppid !== parent && !stop.signal.aborted) onSignal('SIGTERM');
    }, PARENT_CHECK_MS).unref();
  }
  return stop.signal;
}

export const whenAborted = (signal: AbortSignal): Promise<unknown> =>
  new Promise((resolve) => (signal.aborted ? resolve(undefined) : signal.addEventListener('abort', resolve)));
