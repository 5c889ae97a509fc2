import { randomUUID } from 'node:crypto';
import { MillraceError } from '../../core/errors.ts';
import type { Log, LogBounds, LogInfo, LogPage, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import type { StoreLogOptions } from '../../core/ports/store.ts';
import { flushSignals } from '../../core/ports/store-logs.ts';
import { checkOffset, checkPartition, MAX_ENTRY_BYTES, pageLimit, Waiters } from '../memory/local-log.ts';
import type { Database } from './database.ts';
import type { Environment, Plan } from './environment.ts';
import { encodeNumbers, GAPPED_LOG_FORMAT, numberAt, numbersBytes, Space, serviceKey } from './layout.ts';
import { type Appended, Partition } from './partition.ts';
import { Trimmer } from './trimmer.ts';

interface OpenLog {
  readonly environment: Environment;
  /** The short number that stands for the service and name in the log's keys. */
  readonly log: number;
  readonly partitions: number;
  readonly trimmer: Trimmer;
  readonly stopListening: (() => void) | undefined;
}

/** The stored description of the log under `key`, and the change that creates it if it is new. */
function findOrCreate(database: Database, key: Buffer, partitions: number): Plan<Buffer> {
  const existing = database.get(key, GAPPED_LOG_FORMAT);
  if (existing !== undefined) return { changes: [], result: existing };
  const countKey = Buffer.from(Space.logCount);
  const count = database.get(countKey);
  const log = (count ? numberAt(count, 0) : 0) + 1;
  const value = Buffer.concat([encodeNumbers([log, partitions]), Buffer.from(randomUUID())]);
  const change = { key: countKey, stamp: database.stampOf(count), value: encodeNumbers([log]), puts: [{ key, value }] };
  return { changes: [change], result: value };
}

export class EmbeddedLog implements Log {
  readonly #environment: () => Environment;
  readonly #name: string;
  readonly #options: StoreLogOptions;
  readonly #waiters = new Waiters();
  /** Where each partition that has waiting readers ended when they began to wait. */
  readonly #awaitedEnds = new Map<number, number>();
  /** An append goes straight to the reader that was waiting for it, which spares reading and decoding its packs. */
  readonly #handedOver = new Map<number, Appended>();
  #open: OpenLog | undefined;

  constructor(environment: () => Environment, name: string, options: StoreLogOptions) {
    this.#environment = environment;
    this.#name = name;
    this.#options = options;
    flushSignals.set(this, () => this.#open?.environment.gathering);
  }

  async open(): Promise<LogInfo> {
    await this.close();
    const environment = this.#environment();
    const key = serviceKey(Space.log, environment.context.serviceId, this.#name);
    const stored = await environment.update('LOG_UNAVAILABLE', (database) =>
      findOrCreate(database, key, this.#options.partitions),
    );
    const [log, partitions] = [numberAt(stored, 0), numberAt(stored, 1)];
    const trimmer = await environment.read(
      'LOG_UNAVAILABLE',
      (database) => new Trimmer(environment, database, log, { ...this.#options, partitions }),
    );
    await trimmer.makeRoom();
    const stopListening = environment.appendLock?.listen(() => this.#noticeAppends(environment, log));
    this.#open = { environment, log, partitions, trimmer, stopListening };
    const incarnation = stored.toString('latin1', numbersBytes(2));
    return { incarnation, partitions, maxEntryBytes: MAX_ENTRY_BYTES, deduplicates: true, indexesStreams: true };
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const { environment, log, trimmer } = this.#opened(partition);
    const { offsets, bytes, appended } = await environment
      .update('LOG_UNAVAILABLE', (database) => new Partition(database, { log, partition }).planAppend(entries))
      .catch((error: unknown) => {
        // On a full disk no append succeeds, so none would set off the trimming that lets one.
        void trimmer.makeRoom();
        throw error;
      });
    if (appended !== undefined && this.#awaitedEnds.get(partition) === appended.from)
      this.#handedOver.set(partition, appended);
    this.#wake(partition);
    trimmer.appended(bytes, appended?.timestamp);
    return offsets;
  }

  async read(partition: number, { from, stream, limit, wait, signal }: ReadRequest): Promise<LogPage> {
    const page = await this.#look(partition, (source) => {
      checkOffset(partition, from, source);
      // The wait begins in the same step as the look, so that no append can fall between them.
      if (wait && from === source.end && this.#open) return this.#wait(partition, from, signal);
      return stream ? source.streamPage(from, pageLimit(limit), stream) : source.page(from, pageLimit(limit));
    });
    if (page !== undefined) return page;
    const appended = this.#handedOver.get(partition);
    this.#handedOver.delete(partition);
    if (appended?.from === from && stream === undefined && limit === undefined) return pageOf(appended);
    return this.#open ? this.read(partition, { from, stream, limit }) : { entries: [], next: from };
  }

  bounds(partition: number): Promise<LogBounds> {
    return this.#look(partition, ({ start, end, droppedUntil, gaps }) => ({
      start,
      end,
      droppedUntil,
      ...(gaps.length > 0 && { gaps }),
    }));
  }

  offsetAt(partition: number, timestamp: number): Promise<number> {
    return this.#look(partition, (source) => source.offsetAt(timestamp));
  }

  async close(): Promise<void> {
    const closing = this.#open;
    this.#open = undefined;
    closing?.stopListening?.();
    this.#awaitedEnds.clear();
    this.#waiters.wakeAll();
    await closing?.trimmer.stop();
  }

  #wait(partition: number, end: number, signal: AbortSignal | undefined): Promise<void> {
    if (this.#awaitedEnds.get(partition) !== end) this.#wake(partition);
    this.#awaitedEnds.set(partition, end);
    return this.#waiters.wait(partition, signal);
  }

  #wake(partition: number): void {
    this.#awaitedEnds.delete(partition);
    this.#waiters.wake(partition);
  }

  /** Wakes the readers of each partition that another silo has lengthened. */
  #noticeAppends(environment: Environment, log: number): void {
    if (this.#awaitedEnds.size === 0) return;
    environment
      .read('LOG_UNAVAILABLE', (database) => {
        for (const [partition, end] of this.#awaitedEnds) {
          if (new Partition(database, { log, partition }).end !== end) this.#wake(partition);
        }
      })
      // The readers then meet the failure themselves.
      .catch(() => this.#waiters.wakeAll());
  }

  #opened(partition: number): OpenLog {
    if (this.#open === undefined) throw new MillraceError('LOG_UNAVAILABLE', `The log "${this.#name}" is not open.`);
    checkPartition(partition, this.#open.partitions);
    return this.#open;
  }

  async #look<Result>(partition: number, look: (source: Partition) => Result): Promise<Result> {
    const { environment, log } = this.#opened(partition);
    return environment.read('LOG_UNAVAILABLE', (database) => look(new Partition(database, { log, partition })));
  }
}

function pageOf({ from, timestamp, entries }: Appended): LogPage {
  return {
    entries: entries.map(({ namespace, key, kind, payload, types, context, id, floor, foreign, fault }, index) => ({
      namespace,
      key,
      kind,
      payload,
      types,
      context,
      id,
      floor,
      foreign: foreign || undefined,
      fault,
      offset: from + index,
      timestamp,
    })),
    next: from + entries.length,
  };
}
