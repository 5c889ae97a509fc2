import { MillraceError } from '../../core/errors.ts';
import type { LogBounds, LogEntry, LogPage, NewEntry, StreamId } from '../../core/ports/log.ts';
import { PAGE_BYTES } from '../memory/local-log.ts';
import { nextStamp, offsetAtTime, type Step, type Timeline } from '../memory/timeline.ts';
import type { Change, Database, Row } from './database.ts';
import type { Plan } from './environment.ts';
import { idKeys, numberEntries } from './id-index.ts';
import {
  encodeNumbers,
  numberAt,
  numbersBytes,
  PARTITION_KEY_BYTES,
  type PartitionId,
  partitionKey,
  Space,
} from './layout.ts';
import { encodePacks, entryCount, idCount, PackReader } from './pack.ts';
import { type Gap, StreamIndex, streamHash } from './stream-index.ts';

/** Each end of a partition has its own row, so that an append and a trim never stand in each other's way. */
const START = 0;
const END = 1;
/** These two are rare, and are written with the end. */
const STEPS = 2;
const GAPS = 3;
const END_NUMBERS = 3;
const PAGE_SIZE = 4096;

/** About what a pack and its share of the two indexes take on disk. A large value gets whole pages to itself. */
function weigh(pack: Buffer): number {
  const stored = pack.length < PAGE_SIZE / 2 ? pack.length : Math.ceil(pack.length / PAGE_SIZE) * PAGE_SIZE;
  return stored + 64 + 12 * entryCount(pack) + 128 * idCount(pack);
}

const endOf = (packKey: Buffer): number => packKey.readDoubleBE(PARTITION_KEY_BYTES);
const timeOf = (packKey: Buffer): number => packKey.readDoubleBE(PARTITION_KEY_BYTES + 8);

/** One end of a partition. */
interface Edge {
  readonly key: Buffer;
  readonly stamp: number | undefined;
  readonly value: Buffer | undefined;
  readonly offset: number;
  /** The weight of all that was ever before the offset. */
  readonly bytes: number;
}

/** What one append added. */
export interface Appended {
  readonly from: number;
  readonly timestamp: number;
  readonly entries: readonly NewEntry[];
}

/** One partition in one snapshot: what it holds, and the changes that would lengthen or trim it. */
export class Partition implements LogBounds, Timeline {
  readonly #database: Database;
  readonly #where: PartitionId;
  readonly #index: StreamIndex;
  readonly #start: Edge;
  readonly #end: Edge;

  constructor(database: Database, where: PartitionId) {
    this.#database = database;
    this.#where = where;
    this.#index = new StreamIndex(database, where);
    this.#start = this.#edge(START);
    this.#end = this.#edge(END);
  }

  get start(): number {
    return this.#start.offset;
  }

  get end(): number {
    return this.#end.offset;
  }

  get droppedUntil(): number | undefined {
    return this.#start.value && numberAt(this.#start.value, 2);
  }

  get bytes(): number {
    return this.#end.bytes - this.#start.bytes;
  }

  get lastTimestamp(): number {
    return this.#end.value ? numberAt(this.#end.value, 2) : 0;
  }

  get steps(): Step[] {
    return this.#list(STEPS, ['offset', 'before', 'after']);
  }

  /** Those that retention has not passed, in order. */
  get gaps(): Gap[] {
    return this.#list(GAPS, ['from', 'to']).filter(({ to }) => to > this.start);
  }

  planAppend(entries: readonly NewEntry[]): Plan<{ offsets: number[]; bytes: number; appended?: Appended }> {
    const { offsets, fresh, rows } = numberEntries(this.#database, this.#where, entries, this.end);
    if (fresh.length === 0) return { changes: [], result: { offsets, bytes: 0 } };
    const { key, stamp } = this.#end;
    const { timestamp, steps } = nextStamp(this, Date.now());
    if (steps)
      rows.push(
        this.#listRow(
          STEPS,
          steps.flatMap(({ offset, before, after }) => [offset, before, after]),
        ),
      );
    let end = this.end;
    let bytes = 0;
    for (const pack of encodePacks(fresh)) {
      end += entryCount(pack);
      bytes += weigh(pack);
      rows.push({ key: partitionKey(Space.pack, this.#where, end, timestamp), value: pack });
    }
    const index = this.#index.extend({ end: this.end, tail: this.#tail() }, fresh);
    const value = encodeNumbers([end, this.#end.bytes + bytes, timestamp], index.tail.length);
    value.set(index.tail, numbersBytes(END_NUMBERS));
    return {
      changes: [{ key, stamp, value, puts: rows.concat(index.rows) }],
      result: { offsets, bytes, appended: { from: this.end, timestamp, entries: fresh } },
    };
  }

  /** Leaves a gap, after which the next entry gets `offset`. */
  planJump(offset: number): Change {
    const { key, stamp, bytes } = this.#end;
    const gaps = [...this.gaps, { from: this.end, to: offset }].flatMap(({ from, to }) => [from, to]);
    const puts = [...this.#index.close({ end: this.end, tail: this.#tail() }), this.#listRow(GAPS, gaps)];
    return { key, stamp, value: encodeNumbers([offset, bytes, this.lastTimestamp]), puts };
  }

  /** Adds to `trim` the pack at its start. */
  trimPack(trim: Trim): void {
    const { key, pack, reader } = this.#packAt(trim.start);
    trim.deletes.push(key);
    if (idCount(pack) > 0) {
      const entries = Array.from({ length: entryCount(pack) }, () => reader.next());
      for (const idKey of idKeys(this.#where, entries)) if (idKey) trim.deletes.push(idKey);
    }
    trim.start = reader.end;
    trim.bytes += weigh(pack);
  }

  planTrim({ start, bytes, droppedUntil, deletes }: Trim): Change {
    const { key, stamp } = this.#start;
    const value = encodeNumbers([start, this.#start.bytes + bytes, droppedUntil]);
    return { key, stamp, value, deletes: deletes.concat(this.#index.keysBetween(this.start, start)) };
  }

  page(from: number, limit: number): LogPage {
    const entries: LogEntry[] = [];
    let bytes = 0;
    if (from === this.end) return { entries, next: from };
    for (const { key, value } of this.#database.rows(...this.#packsFrom(from))) {
      const reader = new PackReader(value, endOf(key), timeOf(key));
      reader.skipTo(from);
      while (reader.offset < reader.end && entries.length < limit) entries.push(reader.next());
      bytes += value.length;
      if (entries.length >= limit || bytes >= PAGE_BYTES) break;
    }
    return { entries, next: (entries.at(-1)?.offset ?? this.end - 1) + 1 };
  }

  streamPage(from: number, limit: number, stream: StreamId): LogPage {
    const entries: LogEntry[] = [];
    let bytes = 0;
    let reader: PackReader | undefined;
    const edge = { end: this.end, tail: this.#tail() };
    for (const offset of this.#index.offsets(streamHash(stream), from, edge, this.gaps)) {
      if (entries.length >= limit) return { entries, next: offset };
      if (reader === undefined || offset >= reader.end) {
        // The payloads keep their whole packs in memory, so it is the packs that count.
        if (bytes >= PAGE_BYTES) return { entries, next: offset };
        const found = this.#packAt(offset);
        reader = found.reader;
        bytes += found.pack.length;
      }
      reader.skipTo(offset);
      const entry = reader.next();
      if (entry.key === stream.key && entry.namespace === stream.namespace) entries.push(entry);
    }
    return { entries, next: this.end };
  }

  timeAt(offset: number): number {
    const [key] = offset < this.end ? this.#database.keys(...this.#packsFrom(offset), 1) : [];
    return key ? timeOf(key) : Number.POSITIVE_INFINITY;
  }

  offsetAt(timestamp: number): number {
    let offset = offsetAtTime(this, timestamp, Date.now());
    // The start stands for itself even in a gap, since it tells the caller that retention may have taken something.
    if (offset === this.start && offset > 0) return offset;
    for (const { from, to } of this.gaps) if (offset >= from && offset < to) offset = to;
    return offset;
  }

  #edge(which: number): Edge {
    const key = partitionKey(Space.edge, this.#where, which);
    const value = this.#database.get(key);
    const stamp = this.#database.stampOf(value);
    return { key, stamp, value, offset: value ? numberAt(value, 0) : 0, bytes: value ? numberAt(value, 1) : 0 };
  }

  #list<Field extends string>(which: number, fields: readonly Field[]): Record<Field, number>[] {
    const value = this.#database.get(partitionKey(Space.edge, this.#where, which));
    const items: Record<Field, number>[] = [];
    for (let first = 0; value !== undefined && numbersBytes(first) < value.length; first += fields.length) {
      const item = Object.fromEntries(fields.map((field, place) => [field, numberAt(value, first + place)]));
      items.push(item as Record<Field, number>);
    }
    return items;
  }

  #listRow(which: number, numbers: readonly number[]): Row {
    return { key: partitionKey(Space.edge, this.#where, which), value: encodeNumbers(numbers) };
  }

  #tail(): Buffer {
    return this.#end.value?.subarray(numbersBytes(END_NUMBERS)) ?? Buffer.alloc(0);
  }

  /** A pack is keyed by the offset after it, so the first key past an offset is the pack that holds it. */
  #packsFrom(offset: number): [start: Buffer, end: Buffer] {
    return [partitionKey(Space.pack, this.#where, offset + 1), partitionKey(Space.pack, this.#where, this.end + 1)];
  }

  #packAt(offset: number): { key: Buffer; pack: Buffer; reader: PackReader } {
    const [row] = this.#database.rows(...this.#packsFrom(offset), 1);
    if (row === undefined) throw new MillraceError('CORRUPT_DATA', `The stored entry at offset ${offset} is missing.`);
    return { key: row.key, pack: row.value, reader: new PackReader(row.value, endOf(row.key), timeOf(row.key)) };
  }
}

/** What is to go from the start of a partition. */
export interface Trim {
  start: number;
  bytes: number;
  droppedUntil: number;
  readonly deletes: Buffer[];
}
