import { MillraceError, wrapError } from '../errors.ts';
import type { Log, NewEntry } from '../ports/log.ts';
import type { Outage } from '../silo/outage.ts';
import { roughWeight } from '../streams/entry-codec.ts';

const MAX_APPEND_ENTRIES = 4096;
const MAX_APPEND_BYTES = 4 * 2 ** 20;

/** Hears of each of its entries, in order. */
export interface Receipt {
  appended(offset: number): void;
  failed(error: MillraceError): void;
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
  #queue: NewEntry[] = [];
  #receipts: Receipt[] = [];
  #sending = false;
  #closed: MillraceError | undefined;

  constructor(log: Log, partition: number, outage: Outage, onAppend: (count: number) => void) {
    this.#onAppend = onAppend;
    this.#log = log;
    this.#partition = partition;
    this.#outage = outage;
  }

  push(entry: NewEntry, receipt: Receipt): void {
    if (this.#closed !== undefined) {
      receipt.failed(this.#closed);
      return;
    }
    this.#queue.push(entry);
    this.#receipts.push(receipt);
    this.entries++;
    this.bytes += roughWeight(entry);
    this.#schedule();
  }

  close(reason: MillraceError): void {
    this.#closed ??= reason;
    this.#failQueued(reason);
  }

  #schedule(): void {
    if (this.#sending || this.#queue.length === 0) return;
    this.#sending = true;
    setImmediate(() => void this.#send());
  }

  async #send(): Promise<void> {
    let count = 0;
    let bytes = 0;
    for (const entry of this.#queue) {
      const weight = roughWeight(entry);
      if (count > 0 && (count === MAX_APPEND_ENTRIES || bytes + weight > MAX_APPEND_BYTES)) break;
      count++;
      bytes += weight;
    }
    const entries = this.#queue.splice(0, count);
    const receipts = this.#receipts.splice(0, count);
    let outcome: number[] | MillraceError = [];
    try {
      if (count > 0) outcome = await this.#log.append(this.#partition, entries);
    } catch (cause) {
      outcome = wrapError(
        'LOG_UNAVAILABLE',
        'The log did not confirm the publish, which may or may not have happened',
        cause,
      );
    }
    this.entries -= count;
    this.bytes -= bytes;
    this.#sending = false;

    if (outcome instanceof MillraceError) {
      if (this.#closed === undefined) this.#outage.failed('append', outcome);
      for (const receipt of receipts) receipt.failed(outcome);
      // What waits behind a failed batch fails too, or it would overtake that batch's retry.
      this.#failQueued(outcome);
    } else {
      this.#outage.succeeded('append');
      this.#onAppend(count);
      this.knownEnd = Math.max(this.knownEnd, (outcome.at(-1) ?? -1) + 1);
      for (let index = 0; index < count; index++) (receipts[index] as Receipt).appended(outcome[index] as number);
    }
    this.#schedule();
  }

  #failQueued(error: MillraceError): void {
    for (const entry of this.#queue.splice(0)) {
      this.entries--;
      this.bytes -= roughWeight(entry);
    }
    for (const receipt of this.#receipts.splice(0)) receipt.failed(error);
  }
}
