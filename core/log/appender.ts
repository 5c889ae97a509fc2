import { hasCode, MillraceError, messageOf, wrapError } from '../errors.ts';
import type { Outage } from '../outage.ts';
import type { Log, NewEntry } from '../ports/log.ts';
import { flushSignals } from '../ports/store-logs.ts';
import { type Deferred, deferred } from '../waiting.ts';
import { roughWeight } from './entry-codec.ts';

const MAX_APPEND_ENTRIES = 4096;
const MAX_APPEND_BYTES = 4 * 2 ** 20;
const UNCONFIRMED = 'The log did not confirm the publish, which may or may not have happened';

/** An entry's offset once it is durable, or why it is not known to be. */
export type Outcome = number | MillraceError;

/** The log will never take this entry, so sending it again is of no use. */
export const isRefusal = (outcome: unknown): outcome is MillraceError =>
  hasCode(outcome, 'TOO_LARGE') || hasCode(outcome, 'INVALID_EVENT');

/** The entries of one append. */
export interface Batch {
  readonly entries: NewEntry[];
  bytes: number;
  /** One for each entry. It never rejects. */
  readonly outcomes: Deferred<Outcome[]>;
}

/** Gathers the publishes to one partition into batches, with one in flight so that they keep their order. */
export class Appender {
  /** What is queued or in flight. */
  entries = 0;
  bytes = 0;
  /** An offset that the partition has reached. No entry that is queued from now on can lie before it. */
  knownEnd = 0;

  readonly #log: Log;
  readonly #partition: number;
  readonly #outage: Outage;
  readonly #operation: string;
  readonly #onAppend: (count: number) => void;
  readonly #queue: Batch[] = [];
  #sending = false;
  /** Set while publishes are being gathered, and resolved once they have been handed to the log. */
  #gathering: Deferred<void> | undefined;
  /** The log refused a batch without saying which entry, so this many go one at a time to find it. */
  #singly = 0;
  #closed: MillraceError | undefined;

  constructor(log: Log, partition: number, outage: Outage, onAppend: (count: number) => void) {
    this.#onAppend = onAppend;
    this.#log = log;
    this.#partition = partition;
    this.#outage = outage;
    this.#operation = `append to partition ${partition}`;
  }

  /** Gives the batch whose last entry this now is. */
  push(entry: NewEntry): Batch {
    const weight = roughWeight(entry);
    let batch = this.#queue.at(-1);
    if (batch === undefined || batch.entries.length === MAX_APPEND_ENTRIES || batch.bytes + weight > MAX_APPEND_BYTES) {
      batch = { entries: [], bytes: 0, outcomes: deferred() };
      this.#queue.push(batch);
      this.#schedule();
    }
    batch.entries.push(entry);
    batch.bytes += weight;
    this.entries++;
    this.bytes += weight;
    if (this.#closed !== undefined) this.#failQueued(this.#closed);
    return batch;
  }

  /** Resolves once the log is at work on what is being gathered now, if anything is. It never waits for a flush. */
  async underWay(): Promise<void> {
    await this.#gathering?.promise;
    await flushSignals.get(this.#log)?.();
  }

  /** The partition has answered a read. */
  heardFromLog(): void {
    if (this.entries === 0) this.#outage.lapse(this.#operation);
  }

  close(reason: MillraceError): void {
    this.#closed ??= reason;
    this.#failQueued(reason);
  }

  #schedule(): void {
    if (this.#sending || this.#gathering !== undefined) return;
    const gathering = deferred<void>();
    this.#gathering = gathering;
    setImmediate(() => {
      const batch = this.#queue.shift();
      this.#gathering = undefined;
      if (batch !== undefined) void this.#sendAndGather(batch);
      gathering.resolve();
    });
  }

  /** The producers that an append answers are likely to publish again at once. */
  async #sendAndGather(batch: Batch): Promise<void> {
    this.#sending = true;
    await this.#send(batch);
    this.#sending = false;
    this.#schedule();
  }

  async #send(batch: Batch): Promise<void> {
    const { entries } = batch;
    let outcomes: Outcome[] = [];
    while (outcomes.length < entries.length) {
      const first = outcomes.length;
      const some = this.#singly > 0 ? entries.slice(first, first + 1) : first === 0 ? entries : entries.slice(first);
      if (this.#singly > 0) this.#singly--;
      try {
        outcomes = outcomes.concat(this.#appended(await this.#log.append(this.#partition, some)));
        this.#outage.succeeded(this.#operation);
      } catch (cause) {
        const appended = appendedBefore(cause, some.length);
        outcomes = outcomes.concat(this.#appended(appended ?? []));
        if (isRefusal(cause) && (appended !== undefined || some.length === 1)) {
          outcomes.push(cause);
          continue;
        }
        const error = this.#failure(cause, some.length);
        // What waits behind a failed entry fails too, or it would overtake that entry's retry.
        this.#settle(batch, outcomes, error);
        this.#failQueued(error);
        return;
      }
    }
    this.#settle(batch, outcomes);
  }

  #appended(offsets: number[]): number[] {
    if (offsets.length > 0) this.#onAppend(offsets.length);
    this.knownEnd = Math.max(this.knownEnd, (offsets.at(-1) ?? -1) + 1);
    return offsets;
  }

  #failure(cause: unknown, count: number): MillraceError {
    if (isRefusal(cause)) this.#singly = count;
    const error = isRefusal(cause)
      ? new MillraceError('LOG_UNAVAILABLE', `${UNCONFIRMED}: ${messageOf(cause)}`, { cause })
      : wrapError('LOG_UNAVAILABLE', UNCONFIRMED, cause);
    if (this.#closed === undefined) this.#outage.failed(this.#operation, error);
    return error;
  }

  #failQueued(error: MillraceError): void {
    for (const batch of this.#queue.splice(0)) this.#settle(batch, [], error);
  }

  /** `error` is the outcome of the entries that have none yet. */
  #settle({ entries, bytes, outcomes: result }: Batch, outcomes: Outcome[], error?: MillraceError): void {
    this.entries -= entries.length;
    this.bytes -= bytes;
    result.resolve(error === undefined ? outcomes : entries.map((_, index) => outcomes[index] ?? error));
  }
}

/** The offsets of the leading entries that a failed append says are durable. */
function appendedBefore(error: unknown, count: number): number[] | undefined {
  const appended: unknown = (error as { appended?: unknown } | undefined)?.appended;
  return Array.isArray(appended) && appended.length < count ? appended : undefined;
}
