import { setImmediate as nextTick } from 'node:timers/promises';
import { MillraceError, quote, wrapError } from '../errors.ts';
import { Outage } from '../outage.ts';
import type { Logger } from '../ports/logger.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { RecordWrite, Store, StoredRecord } from '../ports/store.ts';
import { allFinished, type Deferred, deferred, ignore } from '../waiting.ts';
import { decodeRecord, encodeRecord } from './layout.ts';

const MAX_BATCH_RECORDS = 1000;
const MAX_BATCH_BYTES = 8 * 2 ** 20;
const LINGER_MS_PER_WRITE = 0.2;
const MIN_LINGER_MS = 5;
const MAX_LINGER_MS = 150;
const MAX_READS_IN_FLIGHT = 4;
const MAX_WRITES_IN_FLIGHT = 2;

/** A write that is encoded only when its batch leaves, so that it carries all that has piled up until then. */
export interface PendingWrite {
  /** Gives nothing if the write has been called off. */
  prepare(): RecordWrite | undefined;
  written(applied: boolean): void;
  failed(error: MillraceError): void;
}

/** What a change returns to leave its record alone. */
export const UNCHANGED: unique symbol = Symbol('unchanged');

type Change<T> = (current: T | undefined) => T | undefined | typeof UNCHANGED;

/** The silo's way to its store. Reads and writes from all over are gathered, so that many grains share one flush. */
export class Records {
  /** How many records it has sent to the store. */
  writes = 0;

  readonly #store: Store;
  readonly #monitors: Monitors | undefined;
  readonly outage: Outage;
  readonly #reads: { key: string; result: Deferred<StoredRecord | undefined> }[] = [];
  readonly #writes: PendingWrite[] = [];
  /** The last update of each key, which the next one waits for. */
  readonly #updates = new Map<string, Promise<unknown>>();
  readonly #inFlight = new Set<{ since: number }>();
  #readsInFlight = 0;
  #writesInFlight = 0;
  #scheduled = false;
  #hurried = false;
  #sentInARow = 0;
  #lingering: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(store: Store, logger: Logger, monitors?: Monitors) {
    this.#monitors = monitors;
    this.#store = store;
    this.outage = new Outage(logger, 'The store');
  }

  /** True if the store's last answer was a failure, or it has kept a request waiting for `ms`. */
  struggling(ms: number): boolean {
    const [oldest] = this.#inFlight;
    return this.outage.ongoing || (oldest !== undefined && performance.now() - oldest.since >= ms);
  }

  read(key: string): Promise<StoredRecord | undefined> {
    const result = deferred<StoredRecord | undefined>();
    this.#reads.push({ key, result });
    this.#schedule();
    return result.promise;
  }

  async get<T>(key: string): Promise<T | undefined> {
    const record = await this.read(key);
    return record && decodeRecord<T>(record);
  }

  /** The caller has at most one write of a key pending. Nobody waits for a `patient` one, so under load it may linger. */
  submit(write: PendingWrite, patient = false): void {
    this.#writes.push(write);
    this.#hurried ||= !patient;
    this.#schedule();
  }

  /** Somebody is waiting for a patient write after all. */
  hurry(): void {
    if (this.#hurried || this.#writes.length === 0) return;
    this.#hurried = true;
    this.#schedule();
  }

  /**
   * Reads, changes and writes a record, again if another writer got in between, and resolves with what it then holds.
   * Updates of one key happen in the order of their calls. `undefined` stands for no record.
   */
  update<T>(key: string, change: Change<T>, fence?: number): Promise<T | undefined> {
    const run = (): Promise<T | undefined> => this.#update(key, change, fence);
    const result = this.#updates.get(key)?.then(run) ?? run();
    const settled: Promise<unknown> = result
      .catch(ignore)
      .then(() => this.#updates.get(key) === settled && this.#updates.delete(key));
    this.#updates.set(key, settled);
    return result;
  }

  /** Writes a record unless there is one, and resolves with the one that is there. */
  async create<T>(key: string, value: T): Promise<T> {
    return (await this.update<T>(key, (current) => (current === undefined ? value : UNCHANGED))) as T;
  }

  async remove(key: string): Promise<void> {
    await this.update(key, (current) => (current === undefined ? UNCHANGED : undefined));
  }

  page(prefix: string, after: string | undefined, limit: number): Promise<StoredRecord[]> {
    return this.#ask(() => this.#store.scan(prefix, { after, limit }));
  }

  async *scanRecords(prefix: string): AsyncGenerator<StoredRecord> {
    for (let page = await this.page(prefix, undefined, MAX_BATCH_RECORDS); page.length > 0; ) {
      yield* page;
      // A store in memory answers in microtasks, and a long scan must not shut out the event loop.
      await nextTick();
      page = await this.page(prefix, page.at(-1)?.key, MAX_BATCH_RECORDS);
    }
  }

  async *scan<T>(prefix: string): AsyncGenerator<T> {
    for await (const record of this.scanRecords(prefix)) yield decodeRecord<T>(record);
  }

  /** The distinct names that follow `prefix` up to the next slash. It reads one record for each. */
  async folders(prefix: string): Promise<string[]> {
    const names: string[] = [];
    for (let [next] = await this.page(prefix, undefined, 1); next !== undefined; ) {
      const name = next.key.slice(prefix.length).split('/', 1)[0] as string;
      names.push(name);
      [next] = await this.page(prefix, `${prefix}${name}/\u{10ffff}\u{10ffff}`, 1);
      if (next?.key.startsWith(`${prefix}${name}/`)) break;
    }
    return names;
  }

  async removeAll(prefix: string): Promise<void> {
    for (let page = await this.page(prefix, undefined, MAX_BATCH_RECORDS); page.length > 0; ) {
      await allFinished(page.map(({ key }) => this.remove(key)));
      page = await this.page(prefix, page.at(-1)?.key, MAX_BATCH_RECORDS);
    }
  }

  /** One compare-and-swap, for a caller that has no other write of the key pending. */
  write(write: RecordWrite): Promise<boolean> {
    return new Promise((written, failed) => this.submit({ prepare: () => write, written, failed }));
  }

  due(shard: number, until: number, after: StoredRecord | undefined, limit: number): Promise<StoredRecord[]> {
    return this.#ask(() => this.#store.due(shard, until, { after, limit }));
  }

  /** Gives nothing if the store cannot tell. */
  async dueShards(): Promise<number[] | undefined> {
    const ask = this.#store.dueShards?.bind(this.#store);
    return ask && this.#ask(ask);
  }

  /** Refuses all further requests, so that nothing left running reaches a store that another silo may have opened. */
  close(): void {
    this.#closed = true;
  }

  async #update<T>(key: string, change: Change<T>, fence: number | undefined): Promise<T | undefined> {
    for (;;) {
      const record = await this.read(key);
      const current = record && decodeRecord<T>(record);
      const next = change(current);
      if (next === UNCHANGED) return current;
      if (fence !== undefined && record !== undefined && record.fence > fence) {
        throw new MillraceError('STORE_CONFLICT', `Another silo has taken over the record ${quote(key)}.`);
      }
      const value = next === undefined ? undefined : encodeRecord(next);
      const write = { key, version: record?.version ?? 0, fence: fence ?? record?.fence ?? 0, value };
      if (await this.write(write)) return next;
    }
  }

  #schedule(): void {
    if (
      this.#scheduled ||
      (this.#reads.length === 0 && (this.#writes.length === 0 || (this.#lingering !== undefined && !this.#hurried)))
    )
      return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      while (this.#reads.length > 0 && this.#readsInFlight < MAX_READS_IN_FLIGHT) void this.#sendReads();
      if (this.#lingering !== undefined && !this.#hurried) return;
      const waiting = this.#writes.length;
      while (this.#writes.length > 0 && this.#writesInFlight < MAX_WRITES_IN_FLIGHT) void this.#sendWrites();
      this.#sentInARow += waiting - this.#writes.length;
      // What did not fit goes next, without a pause.
      this.#hurried = this.#writes.length > 0;
      if (!this.#hurried && waiting > 0) this.#linger();
    });
  }

  /** A write costs as much as handling several events, so the more were just made, the longer the next ones gather. */
  #linger(): void {
    const delayMs = Math.min(MAX_LINGER_MS, this.#sentInARow * LINGER_MS_PER_WRITE);
    this.#sentInARow = 0;
    if (delayMs < MIN_LINGER_MS || this.#lingering !== undefined) return;
    this.#lingering = setTimeout(() => {
      this.#lingering = undefined;
      this.#schedule();
    }, delayMs).unref();
  }

  async #sendReads(): Promise<void> {
    const batch = this.#reads.splice(0, MAX_BATCH_RECORDS);
    this.#readsInFlight++;
    await this.#ask(() => this.#store.read(batch.map(({ key }) => key))).then(
      (records) => {
        for (const [index, { result }] of batch.entries()) result.resolve(records[index]);
      },
      (error: unknown) => {
        for (const { result } of batch) result.reject(error);
      },
    );
    this.#readsInFlight--;
    this.#schedule();
  }

  async #sendWrites(): Promise<void> {
    const writes: RecordWrite[] = [];
    const batch: PendingWrite[] = [];
    let taken = 0;
    for (let bytes = 0; taken < this.#writes.length && writes.length < MAX_BATCH_RECORDS && bytes < MAX_BATCH_BYTES; ) {
      const pending = this.#writes[taken++] as PendingWrite;
      const write = pending.prepare();
      if (write === undefined) continue;
      bytes += write.value?.length ?? 0;
      writes.push(write);
      batch.push(pending);
    }
    this.#writes.splice(0, taken);
    if (writes.length === 0) return;
    this.#writesInFlight++;
    this.writes += writes.length;
    const began = performance.now();
    const report = (failed: boolean): void =>
      this.#monitors?.current?.committed(writes.length, performance.now() - began, failed);
    await this.#ask(() => this.#store.write(writes), true).then(
      (applied) => {
        report(false);
        for (const [index, pending] of batch.entries()) pending.written(applied[index] === true);
      },
      (error: MillraceError) => {
        report(true);
        for (const pending of batch) pending.failed(error);
      },
    );
    this.#writesInFlight--;
    this.#schedule();
  }

  async #ask<T>(request: () => Promise<T>, writing = false): Promise<T> {
    if (this.#closed) throw new MillraceError('SILO_STOPPED', 'The silo has stopped.');
    const ticket = { since: performance.now() };
    this.#inFlight.add(ticket);
    try {
      const answer = await request();
      this.outage.succeeded(writing ? 'write' : 'read');
      if (this.outage.ongoing && this.#writesInFlight === 0) this.outage.lapse('write');
      return answer;
    } catch (cause) {
      const error = wrapError('STORE_UNAVAILABLE', 'The store failed', cause);
      if (!this.#closed) this.outage.failed(writing ? 'write' : 'read', error);
      throw error;
    } finally {
      this.#inFlight.delete(ticket);
    }
  }
}
