import { randomUUID } from 'node:crypto';
import { MillraceError } from '../../core/errors.ts';
import type { Log, LogBounds, LogEntry, LogInfo, LogPage, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import type { StoreLogOptions } from '../../core/ports/store.ts';
import {
  checkOffset,
  checkPartition,
  MAX_ENTRY_BYTES,
  PAGE_BYTES,
  pageLimit,
  startAgeTimer,
  Waiters,
} from './local-log.ts';
import { firstIndex } from './sorted-set.ts';

/** About what the heap spends on an entry beside its payload and text, so that `maxBytes` bounds small events too. */
const ENTRY_OVERHEAD_BYTES = 200;

function weigh({ payload, key, id, types, context, fault }: NewEntry): number {
  const text = key.length + (id?.length ?? 0) + (types?.length ?? 0) + (context?.length ?? 0) + (fault?.length ?? 0);
  return ENTRY_OVERHEAD_BYTES + payload.length + text;
}

class Partition {
  start = 0;
  end = 0;
  bytes = 0;
  lastTimestamp = 0;
  droppedUntil: number | undefined;
  /** The offset of the array's first slot. Dropped entries leave holes, which are cut off once they are half of it. */
  #base = 0;
  #entries: (LogEntry | undefined)[] = [];

  at(offset: number): LogEntry {
    return this.#entries[offset - this.#base] as LogEntry;
  }

  get oldestTimestamp(): number {
    return this.start < this.end ? this.at(this.start).timestamp : Number.POSITIVE_INFINITY;
  }

  push(entry: NewEntry, payload: Uint8Array): number {
    const { namespace, key, kind, types, context, id, floor, foreign, fault } = entry;
    const [offset, timestamp] = [this.end++, this.lastTimestamp];
    this.#entries.push({ namespace, key, kind, payload, types, context, id, floor, foreign, fault, offset, timestamp });
    this.bytes += weigh(entry);
    return offset;
  }

  dropOldest(): void {
    this.droppedUntil = this.oldestTimestamp;
    this.bytes -= weigh(this.at(this.start));
    this.#entries[this.start++ - this.#base] = undefined;
    if (this.start - this.#base < this.#entries.length / 2) return;
    this.#entries = this.#entries.slice(this.start - this.#base);
    this.#base = this.start;
  }
}

/** What outlives an open log. */
export interface MemoryLogData {
  readonly incarnation: string;
  readonly partitions: readonly Partition[];
  /** The waiting readers of each log that is open on this data. */
  readonly audiences: Set<Waiters>;
}

export function createLogData(length: number): MemoryLogData {
  const partitions = Array.from({ length }, () => new Partition());
  return { incarnation: randomUUID(), partitions, audiences: new Set() };
}

/** It neither removes duplicates nor indexes streams, so a silo treats it as it treats a broker. */
export class MemoryLog implements Log {
  readonly #load: () => MemoryLogData;
  readonly #retention: StoreLogOptions['retention'];
  readonly #waiters = new Waiters();
  #data: MemoryLogData | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(load: () => MemoryLogData, retention: StoreLogOptions['retention']) {
    this.#load = load;
    this.#retention = retention;
  }

  async open(): Promise<LogInfo> {
    this.#data = this.#load();
    const { incarnation, partitions, audiences } = this.#data;
    audiences.add(this.#waiters);
    this.#timer ??= startAgeTimer(this.#retention.maxAgeMs, () => this.#expire(partitions));
    return { incarnation, partitions: partitions.length, maxEntryBytes: MAX_ENTRY_BYTES };
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const target = this.#partition(partition);
    target.lastTimestamp = Math.max(target.lastTimestamp, Date.now());
    // A payload may be a view of a buffer that its writer uses again, or that is far larger.
    const copy = Buffer.concat(entries.map((entry) => entry.payload));
    let position = 0;
    const offsets = entries.map((entry) => {
      position += entry.payload.length;
      return target.push(entry, copy.subarray(position - entry.payload.length, position));
    });
    const { partitions, audiences } = this.#data as MemoryLogData;
    this.#shrink(partitions);
    for (const waiters of audiences) waiters.wake(partition);
    return offsets;
  }

  async read(partition: number, { from, stream, limit, wait, signal }: ReadRequest): Promise<LogPage> {
    const source = this.#partition(partition);
    if (wait && from === source.end) await this.#waiters.wait(partition, signal);
    checkOffset(partition, from, source);
    const entries: LogEntry[] = [];
    // With `stream` the limit counts that stream's entries, which this log does not pick out.
    const end = Math.min(source.end, from + pageLimit(stream ? undefined : limit));
    for (let offset = from, bytes = 0; offset < end && bytes < PAGE_BYTES; offset++) {
      const entry = source.at(offset);
      entries.push(entry);
      bytes += entry.payload.length;
    }
    return { entries, next: from + entries.length };
  }

  async bounds(partition: number): Promise<LogBounds> {
    const { start, end, droppedUntil } = this.#partition(partition);
    return { start, end, droppedUntil };
  }

  async offsetAt(partition: number, timestamp: number): Promise<number> {
    const source = this.#partition(partition);
    const { start, end } = source;
    return start + firstIndex(end - start, (index) => source.at(start + index).timestamp >= timestamp);
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    this.#timer = undefined;
    this.#data?.audiences.delete(this.#waiters);
    this.#data = undefined;
    this.#waiters.wakeAll();
  }

  #partition(partition: number): Partition {
    if (this.#data === undefined) throw new MillraceError('LOG_UNAVAILABLE', 'The memory log is not open.');
    checkPartition(partition, this.#data.partitions.length);
    return this.#data.partitions[partition] as Partition;
  }

  #expire(partitions: readonly Partition[]): void {
    const cutoff = Date.now() - this.#retention.maxAgeMs;
    for (const partition of partitions) while (partition.oldestTimestamp < cutoff) partition.dropOldest();
    this.#shrink(partitions);
  }

  #shrink(partitions: readonly Partition[]): void {
    let excess = partitions.reduce((sum, partition) => sum + partition.bytes, 0) - this.#retention.maxBytes;
    while (excess > 0) {
      // Among entries of one millisecond the fullest partition gives way, so that a burst does not empty the first.
      const oldest = partitions.reduce((best, other) =>
        (other.oldestTimestamp - best.oldestTimestamp || best.bytes - other.bytes) < 0 ? other : best,
      );
      excess -= weigh(oldest.at(oldest.start));
      oldest.dropOldest();
    }
  }
}
