import type { Piscina } from 'piscina';
import { importExternal, isBundled } from '../bundles.ts';
import { MillraceError, messageOf, quote } from '../errors.ts';
import { ignore } from '../waiting.ts';

const IDLE_THREAD_MS = 30_000;

/** The threads of one pool. They are never given more jobs than they can run at once, so piscina's queue stays empty. */
export class Threads {
  readonly #filename: string;
  readonly #count: number;
  readonly #maxHeapMb: number | undefined;
  #piscina: Promise<Piscina> | undefined;

  constructor(filename: string, count: number, maxHeapMb: number | undefined) {
    this.#filename = filename;
    this.#count = count;
    this.#maxHeapMb = maxHeapMb;
  }

  /** Aborting `signal` ends the job's thread. */
  async run(name: string, input: unknown, signal: AbortSignal): Promise<unknown> {
    this.#piscina ??= this.#load();
    const piscina = await this.#piscina;
    // Named for each job, a module that cannot be loaded fails the job. Named for the pool, it would leave it waiting.
    return piscina.run(input, { filename: this.#filename, name, signal }).catch((error: unknown) => {
      throw explain(name, error);
    });
  }

  async close(): Promise<void> {
    await this.#piscina?.then((piscina) => piscina.destroy(), ignore);
  }

  async #load(): Promise<Piscina> {
    const { Piscina } = await (isBundled
      ? importExternal<typeof import('piscina')>('piscina', 'A worker pool')
      : import('piscina'));
    const piscina = new Piscina({
      minThreads: 0,
      maxThreads: this.#count,
      idleTimeout: IDLE_THREAD_MS,
      // With atomics, an idle thread blocks, and whatever a module does in the background stands still.
      atomics: 'disabled',
      recordTiming: false,
      resourceLimits: this.#maxHeapMb === undefined ? {} : { maxOldGenerationSizeMb: this.#maxHeapMb },
    });
    // A thread that dies between jobs has failed none, and the next job gets a new one.
    return piscina.on('error', ignore);
  }
}

/** A job's own error goes through as it is. Piscina marks its own only by their text. */
function explain(name: string, cause: unknown): unknown {
  const [job, message] = [`The job ${quote(name)}`, messageOf(cause)];
  // The error about a result that cannot be copied arrives as an empty object on Node 20, and with only a stack on 24.
  if (!(cause instanceof Error) || cause.stack?.startsWith('DataCloneError')) {
    const problem = 'gave a result that cannot be copied between threads, or threw something that is not an Error';
    return new MillraceError('NOT_STORABLE', `${job} ${problem}: ${message}`, { cause });
  }
  if (Reflect.get(cause, 'code') === 'ERR_WORKER_OUT_OF_MEMORY')
    return new MillraceError('TOO_LARGE', `${job} ran out of memory.`, { cause });
  if (message.startsWith('No handler function exported from'))
    return new MillraceError('UNKNOWN_METHOD', `The pool's module exports no function named ${quote(name)}.`);
  if (message.startsWith('worker exited with code'))
    return new MillraceError('ABORTED', `${job} ended its own thread: ${message}.`, { cause });
  return cause;
}
