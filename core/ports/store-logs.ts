// What the built-in stores tell the core about their own logs, beyond the public port.
import type { Log } from './log.ts';

/** The logs that live in their silo's store, and so are backed up and restored with it. */
export const logsInStore = new WeakSet<Log>();

/** For a log that gathers appends on this thread: a promise until those that it has been given are being flushed. */
export const flushSignals = new WeakMap<Log, () => Promise<void> | undefined>();
