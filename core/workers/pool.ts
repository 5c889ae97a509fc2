import { MillraceError, quote } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
import { rule, shape } from '../options.ts';
import { abortable, type WaitOptions, waitOptions } from '../waiting.ts';
import { freeze, Job, JobList, type JobStatus, thaw } from './job.ts';
import { type PoolSettings, poolSettings, type WorkerPoolOptions } from './options.ts';
import { Threads } from './threads.ts';

declare const resultType: unique symbol;

/** Names a job within its pool. It is plain text, so a grain can store it, and its type carries the result's. */
export type JobId<Result = unknown> = string & { readonly [resultType]?: Result };

type AnyJobs = Record<string, (input: unknown) => unknown>;
type JobName<Jobs> = { [K in keyof Jobs]: Jobs[K] extends (input: never) => unknown ? K : never }[keyof Jobs] & string;
type InputOf<F> = F extends (input: infer Input) => unknown ? Input : never;
type ResultOf<F> = F extends (input: never) => infer Result ? Awaited<Result> : never;

/** Runs CPU-bound functions on worker threads, first come first served. It keeps nothing beyond its process. */
export interface WorkerPool<Jobs = AnyJobs> extends AsyncDisposable {
  /**
   * Queues a call of the module's function `name` with a copy of `input`, or throws `OVERLOADED`.
   * If a job with the given `id` is queued, running or done, nothing more is started.
   */
  start<Name extends JobName<Jobs>>(
    name: Name,
    input: InputOf<Jobs[Name]>,
    options?: { readonly id?: string | undefined },
  ): JobId<ResultOf<Jobs[Name]>>;
  /** `undefined` for a job that this pool never had, or has forgotten. */
  status(id: string): JobStatus | undefined;
  /** Waits for the job, and gives a copy of its result or throws its error. The signal ends the wait, not the job. */
  result<Result>(id: JobId<Result>, options?: WaitOptions): Promise<Result>;
  /** Takes a job out of the queue, or ends its thread. Gives false if it had ended already, or is unknown. */
  cancel(id: string): boolean;
  /** Cancels what is queued or running, and ends the threads. */
  close(): Promise<void>;
}

// Room for a grain's type, its longest key and a counter.
const MAX_ID_LENGTH = 8192;

const startOptions = shape({
  id: rule(
    `text of 1 to ${MAX_ID_LENGTH} characters`,
    (id) => typeof id === 'string' && id.length > 0 && id.length <= MAX_ID_LENGTH,
  ),
});

const closedError = (): MillraceError => new MillraceError('SILO_STOPPED', 'The worker pool has been closed.');

class Pool implements WorkerPool {
  readonly #settings: PoolSettings;
  readonly #threads: Threads;
  readonly #jobs = new Map<string, Job>();
  readonly #queue = new JobList();
  readonly #ended = new JobList();
  #running = 0;
  #closed: Promise<void> | undefined;

  constructor(settings: PoolSettings) {
    this.#settings = settings;
    this.#threads = new Threads(settings.filename, settings.threads, settings.maxHeapMb);
  }

  start(name: string, input: unknown, options: { readonly id?: string | undefined } = {}): string {
    startOptions(options, 'start options');
    if (typeof name !== 'string' || name in Object.prototype)
      throw new MillraceError('INVALID_ARGUMENT', "Expected the name of a function that the pool's module exports.");
    if (this.#closed !== undefined) throw closedError();
    const { id = uniqueId() } = options;
    const earlier = this.#jobs.get(id);
    if (earlier !== undefined && (!earlier.ended || earlier.status === 'done')) return id;

    const { threads, maxQueue, maxBytes } = this.#settings;
    const job = new Job(id, name, freeze(input, `The input of the job ${quote(name)}`, maxBytes));
    const queue = this.#queue;
    if (this.#running >= threads && (queue.size >= maxQueue || queue.bytes + job.bytes.length > maxBytes)) {
      throw new MillraceError(
        'OVERLOADED',
        `${queue.size} jobs of ${queue.bytes} bytes are waiting for a thread. The pool's maxQueue is ${maxQueue}, and its maxBytes ${maxBytes}.`,
      );
    }
    if (earlier !== undefined) this.#ended.remove(earlier);
    this.#jobs.set(id, job);
    queue.add(job);
    this.#dispatch();
    return id;
  }

  status(id: string): JobStatus | undefined {
    return this.#jobs.get(id)?.status;
  }

  async result<Result>(id: JobId<Result>, options: WaitOptions = {}): Promise<Result> {
    waitOptions(options, 'result options');
    const job = this.#jobs.get(id);
    if (job !== undefined) return abortable(options.signal, () => job.result()) as Promise<Result>;
    throw new MillraceError(
      'NOT_FOUND',
      `The pool has no job ${quote(String(id))}. It was started in another process, or newer results have pushed it out.`,
    );
  }

  cancel(id: string): boolean {
    const job = this.#jobs.get(id);
    if (job === undefined || job.ended) return false;
    this.#fail(job, 'cancelled', new MillraceError('ABORTED', `${job.label} was cancelled.`));
    return true;
  }

  close(): Promise<void> {
    if (this.#closed !== undefined) return this.#closed;
    const error = closedError();
    for (const job of this.#jobs.values()) this.#fail(job, 'cancelled', error);
    this.#closed = this.#threads.close();
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #dispatch(): void {
    while (this.#running < this.#settings.threads && this.#queue.size > 0) void this.#run(this.#queue.shift());
  }

  async #run(job: Job): Promise<void> {
    const { timeoutMs, maxBytes } = this.#settings;
    const expire = (): void =>
      this.#fail(job, 'failed', new MillraceError('TIMEOUT', `${job.label} ran for more than ${timeoutMs} ms.`));
    const timer = timeoutMs === undefined ? undefined : setTimeout(expire, timeoutMs);
    const [input, signal] = job.begin();
    this.#running++;
    try {
      const result = await this.#threads.run(job.name, thaw(input), signal);
      if (!job.ended) {
        job.succeed(freeze(result, `The result of the job ${quote(job.name)}`, maxBytes));
        this.#keep(job);
      }
    } catch (error) {
      this.#fail(job, 'failed', error);
    }
    clearTimeout(timer);
    this.#running--;
    this.#dispatch();
  }

  #fail(job: Job, status: 'failed' | 'cancelled', error: unknown): void {
    if (job.ended) return;
    this.#queue.remove(job);
    job.fail(status, error);
    this.#keep(job);
  }

  #keep(job: Job): void {
    const { maxResults, maxBytes } = this.#settings;
    const ended = this.#ended;
    ended.add(job);
    while (ended.size > maxResults || ended.bytes > maxBytes) this.#jobs.delete(ended.shift().id);
  }
}

/**
 * A bounded pool of worker threads, for an application to hand to its grains as a service. Threads start with the
 * first job. Give the module's type, as in `workerPool<typeof import('./jobs.js')>`, to have the jobs typed.
 */
export function workerPool<Jobs = AnyJobs>(options: WorkerPoolOptions): WorkerPool<Jobs> {
  return new Pool(poolSettings(options)) as WorkerPool<Jobs>;
}
