import { MillraceError, messageOf } from '../../core/errors.ts';
import type { LogEntry, LogPage } from '../../core/ports/log.ts';
import { allFinished } from '../../core/waiting.ts';
import type { EntryReader } from './entry-reader.ts';
import { type Batch, openBatch } from './protocol/batch.ts';

/** A page ends with the batch that passes either of these. */
const PAGE_ENTRIES = 1000;
const PAGE_BYTES = 2 ** 20;

/** It ends inside a batch only at these, since the next page has to expand that batch again. */
const MAX_PAGE_ENTRIES = 16_384;
const MAX_PAGE_BYTES = 8 * 2 ** 20;

/** How many records may wait for an asynchronous codec to show their keys. */
const MAX_PENDING_KEYS = 256;

/** Gathers one page from consecutive batches. */
export class PageBuilder {
  readonly #reader: EntryReader;
  readonly #entries: LogEntry[] = [];
  readonly #partition: number;
  #next: number;
  #bytes = 0;

  constructor(reader: EntryReader, from: number, partition: number) {
    this.#reader = reader;
    this.#partition = partition;
    this.#next = from;
  }

  get page(): LogPage {
    return { entries: this.#entries, next: this.#next };
  }

  /** Resolves with false if some of the batch is left for the next page. */
  async add({ bytes, end }: Batch): Promise<boolean> {
    if (end <= this.#next) return true;
    if (this.#entries.length >= PAGE_ENTRIES || this.#bytes >= PAGE_BYTES) return false;
    this.#next = bytes === undefined ? end : await this.#decode(bytes, end);
    return this.#next === end;
  }

  /** Gives the offset that it got to. */
  async #decode(batch: Buffer, end: number): Promise<number> {
    const [entries, from, before] = [this.#entries, this.#next, this.#entries.length];
    const pending: Promise<void>[] = [];
    let reached = end;
    try {
      const records = await openBatch(batch);
      // A payload is a view, and a small one must not keep a huge batch in memory.
      const reading = { partition: this.#partition, copiesPayloads: records.bytes.length > MAX_PAGE_BYTES, pending };
      while (records.nextRecord()) {
        if (records.offset < from) continue;
        if (records.offset >= end) throw new Error('a record lies outside it');
        const isFull = entries.length >= MAX_PAGE_ENTRIES || this.#bytes >= MAX_PAGE_BYTES;
        if (isFull && records.offset > from) {
          reached = records.offset;
          break;
        }
        entries.push(this.#reader.read(records, reading));
        this.#bytes += records.size;
        if (pending.length >= MAX_PENDING_KEYS) await allFinished(pending.splice(0));
      }
    } catch (error) {
      if (error instanceof MillraceError) throw error;
      entries.length = before;
      entries.push(this.#reader.unreadable(batch, end - 1, messageOf(error)));
      this.#bytes += batch.length;
    }
    if (pending.length > 0) await allFinished(pending);
    return reached;
  }
}
