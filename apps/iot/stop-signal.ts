import { constants } from 'node:os';

/** A terminal sends Ctrl-C to npm too, which passes it on: a repeat within this time is the same key press. */
const ECHO_MS = 500;
const PARENT_CHECK_MS = 250;

/** Aborts on SIGINT or SIGTERM, and sets the exit code. A second signal ends the process at once. */
export function stopSignal(beforeExit: () => void): AbortSignal {
  const stop = new AbortController();
  let stoppedAt = 0;
  function onSignal(name: 'SIGINT' | 'SIGTERM'): void {
    if (!stop.signal.aborted) {
      stoppedAt = performance.now();
      process.exitCode = 128 + constants.signals[name];
      stop.abort();
    } else if (performance.now() - stoppedAt > ECHO_MS) {
      beforeExit();
      process.exit();
    }
  }
  process.on('SIGINT', onSignal).on('SIGTERM', onSignal);

  // npm passes a signal to its shell, which may die of it and leave this process holding the data directory.
  if (process.env.npm_lifecycle_event === 'start') {
    const parent = process.ppid;
    setInterval(() => {
      if (process.ppid !== parent && !stop.signal.aborted) onSignal('SIGTERM');
    }, PARENT_CHECK_MS).unref();
  }
  return stop.signal;
}
