import { deserialize, serialize } from 'node:v8';
import { MillraceError, quote, wrapError } from '../errors.ts';
import { Condition } from '../waiting.ts';

/** Where a job stands. The last three are final. */
export type JobStatus = 'queued' | 'running' | 'done' | 'failed' | 'cancelled';

const NOTHING = new Uint8Array(0);

/** A value as bytes, which can be weighed, and which its owner can no longer change. */
export function freeze(value: unknown, what: string, maxBytes: number): Uint8Array {
  let bytes: Uint8Array;
  try {
    bytes = serialize(value);
  } catch (error) {
    throw wrapError('NOT_STORABLE', `${what} cannot be copied between threads`, error);
  }
  if (bytes.length <= maxBytes) return bytes;
  throw new MillraceError('TOO_LARGE', `${what} weighs ${bytes.length} bytes, and the pool's maxBytes is ${maxBytes}.`);
}

/** Typed arrays come back as views of what was decoded, so each reader decodes a copy. */
export const thaw = (bytes: Uint8Array): unknown => deserialize(new Uint8Array(bytes));

export class Job {
  readonly id: string;
  readonly name: string;
  status: JobStatus = 'queued';
  /** The input until the job starts, and the result once it is done. */
  bytes: Uint8Array;
  #error: unknown;
  #controller: AbortController | undefined;
  readonly #ended = new Condition();

  constructor(id: string, name: string, input: Uint8Array) {
    this.id = id;
    this.name = name;
    this.bytes = input;
  }

  get label(): string {
    return `The job ${quote(this.name)} (${quote(this.id)})`;
  }

  get ended(): boolean {
    return this.status !== 'queued' && this.status !== 'running';
  }

  /** Gives the input, and a signal that aborts if the job is ended before it is done. */
  begin(): [input: Uint8Array, signal: AbortSignal] {
    const input = this.bytes;
    this.status = 'running';
    this.bytes = NOTHING;
    this.#controller = new AbortController();
    return [input, this.#controller.signal];
  }

  succeed(result: Uint8Array): void {
    this.status = 'done';
    this.bytes = result;
    this.#controller = undefined;
    this.#ended.notifyAll();
  }

  fail(status: 'failed' | 'cancelled', error: unknown): void {
    this.status = status;
    this.bytes = NOTHING;
    this.#error = error;
    this.#controller?.abort();
    this.#controller = undefined;
    this.#ended.notifyAll();
  }

  async result(): Promise<unknown> {
    if (!this.ended) await this.#ended.wait();
    if (this.status !== 'done') throw this.#error;
    return thaw(this.bytes);
  }
}

/** Jobs, oldest first, with their weight. A job's `bytes` must not change while it is here. */
export class JobList {
  bytes = 0;
  readonly #jobs = new Set<Job>();
  // A fresh iterator would step over every removed slot again. This one is never run to its end, so it sees new jobs.
  readonly #cursor = this.#jobs.values();

  get size(): number {
    return this.#jobs.size;
  }

  add(job: Job): void {
    this.#jobs.add(job);
    this.bytes += job.bytes.length;
  }

  remove(job: Job): void {
    if (this.#jobs.delete(job)) this.bytes -= job.bytes.length;
  }

  /** The list must not be empty. */
  shift(): Job {
    const job = this.#cursor.next().value as Job;
    this.remove(job);
    return job;
  }
}
