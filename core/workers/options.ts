import { statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { MillraceError } from '../errors.ts';
import { integer, MAX_TIMER_MS, rule, shape } from '../options.ts';

/** Options of `workerPool`. */
export interface WorkerPoolOptions {
  /** A file URL or an absolute path. Each function that the module exports is a job, which takes one argument. */
  readonly module: URL | string;
  /** How many jobs run at once. By default one fewer than the machine has cores, and at least one. */
  readonly threads?: number | undefined;
  /** How many jobs may wait for a thread. 100,000 by default. */
  readonly maxQueue?: number | undefined;
  /** How many ended jobs are remembered, with their results. 100,000 by default. */
  readonly maxResults?: number | undefined;
  /** What the waiting jobs' inputs may weigh together, and likewise the kept results. 256 MiB by default. */
  readonly maxBytes?: number | undefined;
  /** How long a job may run before its thread is ended. By default there is no limit. */
  readonly timeoutMs?: number | undefined;
  /** The heap of each thread, in MiB. By default it is Node's own limit. */
  readonly maxHeapMb?: number | undefined;
}

const poolOptions = shape(
  {
    module: rule(
      "a file URL or an absolute path, such as new URL('./jobs.js', import.meta.url)",
      (value) => (value instanceof URL || typeof value === 'string') && (isFileUrl(value) || isAbsolute(String(value))),
    ),
    threads: integer(1, 1024),
    maxQueue: integer(0),
    maxResults: integer(1),
    maxBytes: integer(1),
    timeoutMs: integer(1, MAX_TIMER_MS),
    maxHeapMb: integer(16),
  },
  ['module'],
);

function isFileUrl(module: URL | string): boolean {
  return String(module).startsWith('file:///');
}

export interface PoolSettings {
  readonly filename: string;
  readonly threads: number;
  readonly maxQueue: number;
  readonly maxResults: number;
  readonly maxBytes: number;
  readonly timeoutMs: number | undefined;
  readonly maxHeapMb: number | undefined;
}

export function poolSettings(options: WorkerPoolOptions): PoolSettings {
  poolOptions(options, 'workerPool options');
  const filename = isFileUrl(options.module) ? fileURLToPath(options.module) : String(options.module);
  if (!statSync(filename, { throwIfNoEntry: false })?.isFile())
    throw new MillraceError('INVALID_OPTION', `workerPool options.module names no file: ${JSON.stringify(filename)}.`);
  return {
    filename,
    threads: options.threads ?? Math.max(1, availableParallelism() - 1),
    maxQueue: options.maxQueue ?? 100_000,
    maxResults: options.maxResults ?? 100_000,
    maxBytes: options.maxBytes ?? 256 * 2 ** 20,
    timeoutMs: options.timeoutMs,
    maxHeapMb: options.maxHeapMb,
  };
}
