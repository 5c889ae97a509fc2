import { randomUUID } from 'node:crypto';
import { MillraceError } from '../../core/errors.ts';
import type { Log, LogBounds, LogEntry, LogInfo, LogPage, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import type { StoreLogOptions } from '../../core/ports/store.ts';
import { checkOffset, checkPartition, MAX_ENTRY_BYTES, PAGE_BYTES, pageLimit, Waiters } from './local-log.ts';
import { droppedThrough, RetentionClock } from './retention-clock.ts';
import { nextStamp, offsetAtTime, type Step, type Timeline } from './timeline.ts';

/** About what the heap spends on an entry beside its payload and text, so that `maxBytes` bounds small events too. */
const ENTRY_OVERHEAD_BYTES = 200;

function weigh({ payload, key, id, types, context, fault }: NewEntry): number {
  const text = key.length + (id?.length ?? 0) + (types?.length ?? 0) + (context?.length ?? 0) + (fault?.length ?? 0);
  return ENTRY_OVERHEAD_BYTES + payload.length + text;
}

class Partition implements Timeline {
  start = 0;
  end = 0;
  bytes = 0;
  lastTimestamp = 0;
  steps: readonly Step[] = [];
  droppedUntil: number | undefined;
  /** The offset of the array's first slot. Dropped entries leave holes, which are cut off once they are half of it. */
  #base = 0;
  #entries: (LogEntry | undefined)[] = [];

  at(offset: number): LogEntry {
    return this.#entries[offset - this.#base] as LogEntry;
  }

  timeAt(offset: number): number {
    return offset < this.end ? this.at(offset).timestamp : Number.POSITIVE_INFINITY;
  }

  push(entry: NewEntry, payload: Uint8Array): number {
    const { namespace, key, kind, types, context, id, floor, foreign, fault } = entry;
    const [offset, timestamp] = [this.end++, this.lastTimestamp];
    this.#entries.push({ namespace, key, kind, payload, types, context, id, floor, foreign, fault, offset, timestamp });
    this.bytes += weigh(entry);
    return offset;
  }

  dropOldest(time: number, now: number): void {
    this.droppedUntil = droppedThrough(this.droppedUntil, time, now);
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
  #clock: RetentionClock | undefined;

  constructor(load: () => MemoryLogData, retention: StoreLogOptions['retention']) {
    this.#load = load;
    this.#retention = retention;
  }

  async open(): Promise<LogInfo> {
    this.#data = this.#load();
    const { incarnation, partitions, audiences } = this.#data;
    audiences.add(this.#waiters);
    const newest = Math.max(...partitions.map(({ lastTimestamp }) => lastTimestamp));
    this.#clock ??= new RetentionClock(this.#retention.maxAgeMs, newest, () => this.#expire(partitions));
    return { incarnation, partitions: partitions.length, maxEntryBytes: MAX_ENTRY_BYTES };
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const target = this.#partition(partition);
    const { timestamp, steps = target.steps } = nextStamp(target, Date.now());
    target.lastTimestamp = timestamp;
    target.steps = steps;
    this.#clock?.stamped(timestamp);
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
    return offsetAtTime(this.#partition(partition), timestamp, Date.now());
  }

  async close(): Promise<void> {
    this.#clock?.stop();
    this.#clock = undefined;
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
    const clock = this.#clock as RetentionClock;
    const now = Date.now();
    for (const [number, partition] of partitions.entries()) {
      for (;;) {
        const time = clock.ageFrom(number, partition, partition.start, now);
        if (time >= clock.cutoff(now)) break;
        partition.dropOldest(time, now);
      }
    }
    this.#shrink(partitions);
  }

  #shrink(partitions: readonly Partition[]): void {
    let excess = partitions.reduce((sum, partition) => sum + partition.bytes, 0) - this.#retention.maxBytes;
    if (excess <= 0) return;
    const clock = this.#clock as RetentionClock;
    const now = Date.now();
    const fronts = partitions.map((partition, number) => {
      return { partition, number, time: clock.ageFrom(number, partition, partition.start, now) };
    });
    while (excess > 0) {
      // Among entries of one millisecond the fullest partition gives way, so that a burst does not empty the first.
      const oldest = fronts.reduce((best, other) =>
        (other.time - best.time || best.partition.bytes - other.partition.bytes) < 0 ? other : best,
      );
      const { partition, number } = oldest;
      excess -= weigh(partition.at(partition.start));
      partition.dropOldest(oldest.time, now);
      oldest.time = clock.ageFrom(number, partition, partition.start, now);
    }
  }
}
