import { MillraceError, messageOf } from '../../core/errors.ts';
import type { Log, LogBounds, LogEntry, LogInfo, LogPage, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import type { Logger } from '../../core/ports/logger.ts';
import type { StoreLogOptions } from '../../core/ports/store.ts';
import { checkValue } from '../embedded/layout.ts';
import { encodePacks, entryCount, PackReader } from '../embedded/pack.ts';
import { checkOffset, checkPartition, MAX_ENTRY_BYTES, PAGE_BYTES, pageLimit } from '../memory/local-log.ts';
import type { Connection } from './connection.ts';
import { bytesOf, checkFormat, damaged, GAP_FORMAT } from './format.ts';
import { LogClock } from './log-clock.ts';
import { LogCollection, type Pack, startOf, tailOf } from './log-collection.ts';
import { enforceRetention } from './log-retention.ts';
import { LogTails } from './log-tails.ts';
import { PartitionWriter } from './log-writer.ts';

/** What fits in a document. */
const MAX_PACK_BYTES = 16_000_000;
const RETENTION_MS = 2000;
const FIRST_PAGE_PACKS = 16;
const PAGE_ENTRIES = pageLimit();

/** A log in one collection, which several processes may append to and read at once. Each append is one document. */
export class MongoLog implements Log {
  readonly #collection: LogCollection;
  readonly #options: StoreLogOptions;
  readonly #logger: Logger;
  readonly #clock: LogClock;
  /** By partition, how many packs would have filled the last page. */
  readonly #pagePacks = new Map<number, number>();
  #tails: LogTails;
  #writers: PartitionWriter[] = [];
  #retentionTimer: NodeJS.Timeout | undefined;

  constructor(connection: Connection, collection: string, options: StoreLogOptions, logger: Logger) {
    this.#collection = new LogCollection(connection, collection);
    this.#tails = new LogTails(this.#collection);
    this.#options = options;
    this.#logger = logger;
    this.#clock = new LogClock(options.retention.maxAgeMs, logger);
  }

  open(): Promise<LogInfo> {
    return this.#guard('open a log in', async () => {
      const { incarnation, partitions } = await this.#collection.create(this.#options.partitions);
      const tails = new LogTails(this.#collection);
      await tails.survey();
      this.#tails = tails;
      const writerOf = (partition: number) => new PartitionWriter(this.#collection, tails, this.#clock, partition);
      const writers = Array.from({ length: partitions }, (_, n) => writerOf(n));
      await this.#checkClock(writers);
      this.#writers = writers;
      this.#scheduleRetention();
      return { incarnation, partitions, maxEntryBytes: MAX_ENTRY_BYTES };
    });
  }

  append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    return this.#guard('append to', async () => {
      this.#check(partition);
      if (entries.length === 0) return [];
      const blocks = encodePacks(entries);
      const bytes = blocks.reduce((sum, block) => sum + block.length, 0);
      if (bytes > MAX_PACK_BYTES) {
        throw new MillraceError('TOO_LARGE', `One append weighs ${bytes} bytes. The limit is ${MAX_PACK_BYTES}.`);
      }
      const first = await (this.#writers[partition] as PartitionWriter).append(entries.length, blocks, bytes);
      return entries.map((_, index) => first + index);
    });
  }

  read(partition: number, { from, wait, signal }: ReadRequest): Promise<LogPage> {
    return this.#guard('read from', async () => {
      this.#check(partition);
      if (wait) await this.#tails.wait(partition, from, signal);
      if (signal?.aborted || this.#writers.length === 0) return { entries: [], next: from };
      // A second look finds the pack that arrived just after the first.
      for (let looks = 0; looks < 2; looks++) {
        const packs = await this.#packsAt(partition, from);
        if (packs[0] !== undefined) {
          const head = await this.#collection.head(partition);
          if (packs[0].offset >= startOf(head, partition).end) return this.#page(partition, from, packs);
        }
        const bounds = await this.#bounds(partition);
        checkOffset(partition, from, bounds);
        if (from === bounds.end) return { entries: [], next: from };
      }
      const place = `offset ${from} of partition ${partition}`;
      throw new MillraceError('CORRUPT_DATA', `The MongoDB collection ${this.#collection.name} lacks ${place}.`);
    });
  }

  bounds(partition: number): Promise<LogBounds> {
    return this.#guard('read from', () => this.#bounds(partition));
  }

  offsetAt(partition: number, timestamp: number): Promise<number> {
    return this.#guard('read from', async () => {
      let { start: low, end: high } = await this.#bounds(partition);
      while (low < high) {
        const middle = Math.floor((low + high) / 2);
        const pack = await this.#collection.outlineAt(partition, middle);
        if (pack === undefined || pack.offset < low || pack.end <= middle) low = middle + 1;
        else if (pack.timestamp < timestamp) low = pack.end;
        else high = pack.offset;
      }
      return Math.max(low, startOf(await this.#collection.head(partition), partition).end);
    });
  }

  async close(): Promise<void> {
    this.#writers = [];
    clearTimeout(this.#retentionTimer);
    this.#tails.close();
  }

  async #bounds(partition: number): Promise<LogBounds> {
    this.#check(partition);
    const last = await this.#collection.outlineAt(partition);
    const head = await this.#collection.head(partition);
    this.#tails.advance(partition, tailOf(head, partition, last));
    const bounds = { start: startOf(head, partition).end, end: this.#tails.of(partition).end };
    return bounds.start === 0 ? bounds : { ...bounds, droppedUntil: startOf(head, partition).timestamp };
  }

  /** A run of packs with no gaps, of which the first holds `from`; or none. */
  async #packsAt(partition: number, from: number): Promise<Pack[]> {
    const limit = this.#pagePacks.get(partition) ?? FIRST_PAGE_PACKS;
    let packs = await this.#collection.packsFrom(partition, from, limit);
    if (packs[0]?.offset !== from) {
      const holder = await this.#collection.outlineAt(partition, from);
      if (holder === undefined || holder.end <= from) return [];
      packs = await this.#collection.packsFrom(partition, holder.offset, limit);
    }
    const gap = packs.findIndex((pack, n) => (n === 0 ? pack.offset > from : pack.offset !== packs[n - 1]?.end));
    return gap === -1 ? packs : packs.slice(0, gap);
  }

  #page(partition: number, from: number, packs: readonly Pack[]): LogPage {
    const entries: LogEntry[] = [];
    let [next, bytes, used] = [from, 0, 0];
    for (const pack of packs) {
      const before = entries.length;
      try {
        bytes += this.#unpack(pack, from, entries);
      } catch (error) {
        // The packs before a damaged one are served, and the read that begins at it is refused.
        if (used === 0) throw error;
        entries.length = before;
        break;
      }
      this.#tails.advance(partition, pack);
      [next, used] = [pack.end, used + 1];
      if (bytes >= 2 * PAGE_BYTES || entries.length >= 2 * PAGE_ENTRIES) break;
    }
    const fullness = Math.max(bytes / PAGE_BYTES, (next - (packs[0] as Pack).offset) / PAGE_ENTRIES);
    this.#pagePacks.set(partition, Math.ceil(used / fullness));
    return { entries, next };
  }

  /** Adds a pack's entries from `from` on, and gives its weight. */
  #unpack(pack: Pack, from: number, entries: LogEntry[]): number {
    const isGap = pack.format === GAP_FORMAT && pack.blocks?.length === 0;
    if (!isGap) checkFormat(pack.format, this.#collection.nameOf(pack));
    this.#collection.checked(pack);
    if (isGap) return 0;
    try {
      let [end, bytes] = [pack.offset, 0];
      for (const stored of pack.blocks) {
        const block = checkValue(bytesOf(stored) ?? Buffer.alloc(0));
        end += entryCount(block);
        bytes += block.length;
        if (end > pack.end) break;
        if (end <= from) continue;
        const reader = new PackReader(block, end, pack.timestamp);
        for (reader.skipTo(from); reader.offset < end; ) entries.push(reader.next());
      }
      if (end !== pack.end) throw new Error(`Its entries end at offset ${end}, and it says ${pack.end}.`);
      return bytes;
    } catch (error) {
      throw damaged(this.#collection.nameOf(pack), error);
    }
  }

  async #checkClock(writers: readonly PartitionWriter[]): Promise<void> {
    this.#clock.hear(await this.#collection.connection.time());
    for (const writer of writers) await writer.mendStamps();
  }

  #scheduleRetention(): void {
    const { retention } = this.#options;
    const writers = this.#writers;
    const enforce = async (): Promise<void> => {
      await this.#checkClock(writers);
      const bounds = { cutoff: this.#clock.cutoff(), maxBytes: retention.maxBytes };
      await enforceRetention(this.#collection, bounds, (pack) => writers[pack.partition]?.unconfirmed === pack.offset);
    };
    const pass = async (): Promise<void> => {
      await this.#guard('trim a log in', enforce).catch((error) => {
        if (this.#writers === writers) this.#logger.warn({ err: error }, messageOf(error));
      });
      if (this.#writers === writers) this.#scheduleRetention();
    };
    this.#retentionTimer = setTimeout(pass, Math.max(50, Math.min(retention.maxAgeMs / 4, RETENTION_MS))).unref();
  }

  #check(partition: number): void {
    if (this.#writers.length === 0) throw new MillraceError('LOG_UNAVAILABLE', 'This MongoDB log is not open.');
    checkPartition(partition, this.#writers.length);
  }

  #guard<T>(doing: string, work: () => Promise<T>): Promise<T> {
    return this.#collection.connection.guard('LOG_UNAVAILABLE', doing, work);
  }
}
