import { type MillraceError, wrapError } from '../errors.ts';
import type { Log, NewEntry } from '../ports/log.ts';
import type { Outage } from '../silo/outage.ts';
import { roughWeight } from '../streams/entry-codec.ts';
import { type Deferred, deferred } from '../waiting.ts';

const MAX_APPEND_ENTRIES = 4096;
const MAX_APPEND_BYTES = 4 * 2 ** 20;

/** The entries of one append. */
export interface Batch {
  readonly entries: NewEntry[];
  bytes: number;
  /** One for each entry, once all are durable. */
  readonly offsets: Deferred<number[]>;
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
  readonly #onAppend: (count: number) => void;
  readonly #queue: Batch[] = [];
  #sending = false;
  #closed: MillraceError | undefined;

  constructor(log: Log, partition: number, outage: Outage, onAppend: (count: number) => void) {
    this.#onAppend = onAppend;
    this.#log = log;
    this.#partition = partition;
    this.#outage = outage;
  }

  /** Gives the batch whose last entry this now is. The caller must handle that batch's failure. */
  push(entry: NewEntry): Batch {
    const weight = roughWeight(entry);
    let batch = this.#queue.at(-1);
    if (batch === undefined || batch.entries.length === MAX_APPEND_ENTRIES || batch.bytes + weight > MAX_APPEND_BYTES) {
      batch = { entries: [], bytes: 0, offsets: deferred() };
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

  close(reason: MillraceError): void {
    this.#closed ??= reason;
    this.#failQueued(reason);
  }

  #schedule(): void {
    if (this.#sending || this.#queue.length === 0) return;
    this.#sending = true;
    setImmediate(async () => {
      const batch = this.#queue.shift();
      if (batch !== undefined) await this.#send(batch);
      this.#sending = false;
      this.#schedule();
    });
  }

  async #send(batch: Batch): Promise<void> {
    let offsets: number[];
    try {
      offsets = await this.#log.append(this.#partition, batch.entries);
    } catch (cause) {
      const message = 'The log did not confirm the publish, which may or may not have happened';
      const error = wrapError('LOG_UNAVAILABLE', message, cause);
      if (this.#closed === undefined) this.#outage.failed('append', error);
      // What waits behind a failed batch fails too, or it would overtake that batch's retry.
      this.#queue.unshift(batch);
      this.#failQueued(error);
      return;
    }
    this.#forget(batch);
    this.#outage.succeeded('append');
    this.#onAppend(offsets.length);
    this.knownEnd = Math.max(this.knownEnd, (offsets.at(-1) ?? -1) + 1);
    batch.offsets.resolve(offsets);
  }

  #failQueued(error: MillraceError): void {
    for (const batch of this.#queue.splice(0)) {
      this.#forget(batch);
      batch.offsets.reject(error);
    }
  }

  #forget({ entries, bytes }: Batch): void {
    this.entries -= entries.length;
    this.bytes -= bytes;
  }
}
