// Finds one stream's offsets in a partition, without reading the others' entries.
//
// A block lists the stream hash of each of 256 offsets. A table covers 32 blocks, or 32 such tables, and says for each
// hash which of them hold it. Each is written once, when its span is complete, at the end of its range of keys. An index
// keyed by stream would dirty a page for every stream instead, which with many streams costs more than the log itself.
import type { StreamId } from '../../core/ports/log.ts';
import { firstIndex } from '../memory/sorted-set.ts';
import type { Database, Row } from './database.ts';
import { encodeNumbers, type PartitionId, partitionKey, Space } from './layout.ts';

export const BLOCK_ENTRIES = 256;
const FAN_OUT = 32;
const TOP_LEVEL = 2;
const HASH_BYTES = 4;
/** A hash, and a bit for each part of the span. */
const PAIR_BYTES = 8;
const NOTHING = Buffer.alloc(0);

const spanOf = (level: number): number => BLOCK_ENTRIES * FAN_OUT ** level;

/** Offsets that a restore has passed over. No row is written for a span that lies within them. */
export interface Gap {
  readonly from: number;
  readonly to: number;
}

/** The lowest offset at which a gap from `end` may stop, since the spans that `end` lies in are closed for good. */
export const firstOffsetAfterGap = (end: number): number => end - (end % spanOf(TOP_LEVEL)) + spanOf(TOP_LEVEL);

const gapOver = (gaps: readonly Gap[], start: number, end: number): Gap | undefined =>
  gaps.find(({ from, to }) => from <= start && end <= to);

function mix(seed: number, text: string): number {
  let hash = seed;
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  return hash;
}

/** FNV-1a over the code units of the namespace, a NUL and the key. A collision costs only a wasted read. */
export function streamHash({ namespace, key }: StreamId): number {
  return mix(Math.imul(mix(0x811c9dc5, namespace), 0x01000193), key) | 0;
}

function encodeTable(parts: readonly Buffer[], stride: number): Buffer {
  const masks = new Map<number, number>();
  for (const [index, part] of parts.entries()) {
    for (let position = 1; position < part.length; position += stride) {
      const hash = part.readInt32BE(position);
      masks.set(hash, (masks.get(hash) ?? 0) | (1 << index));
    }
  }
  const table = encodeNumbers([], masks.size * PAIR_BYTES);
  let position = 1;
  for (const hash of Int32Array.from(masks.keys()).sort()) {
    position = table.writeInt32BE(masks.get(hash) as number, table.writeInt32BE(hash, position));
  }
  return table;
}

function maskIn(table: Buffer, hash: number): number {
  const pairs = (table.length - 1) / PAIR_BYTES;
  const index = firstIndex(pairs, (pair) => table.readInt32BE(1 + pair * PAIR_BYTES) >= hash);
  const position = 1 + index * PAIR_BYTES;
  return index < pairs && table.readInt32BE(position) === hash ? table.readInt32BE(position + HASH_BYTES) : 0;
}

/** How far a partition's index goes. */
export interface IndexEdge {
  readonly end: number;
  /** The hashes of the last block, which is not yet complete. */
  readonly tail: Buffer;
}

interface Query extends IndexEdge {
  readonly hash: number;
  readonly from: number;
  readonly gaps: readonly Gap[];
}

/** The index of one partition, in one snapshot. */
export class StreamIndex {
  readonly #database: Database;
  readonly #where: PartitionId;

  constructor(database: Database, where: PartitionId) {
    this.#database = database;
    this.#where = where;
  }

  /** The blocks and tables that `streams` complete, and the tail that they leave. */
  extend({ end, tail }: IndexEdge, streams: readonly StreamId[]): { rows: Row[]; tail: Buffer } {
    const hashes = Buffer.allocUnsafe(tail.length + streams.length * HASH_BYTES);
    hashes.set(tail);
    let filled = tail.length;
    for (const stream of streams) filled = hashes.writeInt32BE(streamHash(stream), filled);

    const rows: Row[] = [];
    const blockBytes = BLOCK_ENTRIES * HASH_BYTES;
    let position = 0;
    for (let spanEnd = end - (end % BLOCK_ENTRIES); position + blockBytes <= filled; position += blockBytes) {
      spanEnd += BLOCK_ENTRIES;
      const block = encodeNumbers([], blockBytes);
      hashes.copy(block, 1, position, position + blockBytes);
      rows.push({ key: this.#key(0, spanEnd), value: block });
      for (let level = 1; level <= TOP_LEVEL && spanEnd % spanOf(level) === 0; level++) {
        rows.push({ key: this.#key(level, spanEnd), value: this.#summarise(level, spanEnd, rows) });
      }
    }
    return { rows, tail: hashes.subarray(position) };
  }

  /** The rows of the spans that are unfinished, for a gap that begins at the edge. */
  close({ end, tail }: IndexEdge): Row[] {
    const rows: Row[] = [];
    for (let level = 0; level <= TOP_LEVEL; level++) {
      const filled = end % spanOf(level);
      if (filled === 0) continue;
      const spanEnd = end - filled + spanOf(level);
      const value = level === 0 ? Buffer.concat([encodeNumbers([]), tail]) : this.#summarise(level, spanEnd, rows);
      rows.push({ key: this.#key(level, spanEnd), value });
    }
    return rows;
  }

  /** In order, the offsets from `from` on whose streams have this hash. */
  *offsets(hash: number, from: number, edge: IndexEdge, gaps: readonly Gap[]): Generator<number> {
    const span = spanOf(TOP_LEVEL);
    for (let start = from - (from % span); start < edge.end; ) {
      const gap = gapOver(gaps, start, start + span);
      if (gap === undefined) yield* this.#search(TOP_LEVEL, start, { hash, from, gaps, ...edge });
      start = gap === undefined ? start + span : gap.to - (gap.to % span);
    }
  }

  /** The keys of the blocks and tables whose spans end after `from` and no later than `to`. */
  keysBetween(from: number, to: number): Buffer[] {
    return [...this.#database.keys(this.#key(0, from + 1), this.#key(0, to + 1))];
  }

  #key(level: number, spanEnd: number): Buffer {
    return partitionKey(Space.streams, this.#where, spanEnd, level);
  }

  #summarise(level: number, spanEnd: number, unwritten: readonly Row[]): Buffer {
    const parts = Array.from({ length: FAN_OUT }, (_, index) => {
      const key = this.#key(level - 1, spanEnd - (FAN_OUT - 1 - index) * spanOf(level - 1));
      // A part is missing if retention has taken it, or it lies in a gap.
      return this.#database.get(key) ?? unwritten.find((row) => row.key.equals(key))?.value ?? NOTHING;
    });
    return encodeTable(parts, level === 1 ? HASH_BYTES : PAIR_BYTES);
  }

  *#search(level: number, start: number, query: Query): Generator<number> {
    const spanEnd = start + spanOf(level);
    if (spanEnd <= query.from || start >= query.end || gapOver(query.gaps, start, spanEnd)) return;
    const complete = spanEnd <= query.end;
    if (level === 0) {
      const hashes = complete ? (this.#database.get(this.#key(0, spanEnd)) as Buffer).subarray(1) : query.tail;
      for (let index = Math.max(0, query.from - start); index * HASH_BYTES < hashes.length; index++) {
        if (hashes.readInt32BE(index * HASH_BYTES) === query.hash) yield start + index;
      }
      return;
    }
    const mask = complete ? maskIn(this.#database.peek(this.#key(level, spanEnd)) as Buffer, query.hash) : -1;
    for (let index = 0; index < FAN_OUT; index++) {
      if (mask & (1 << index)) yield* this.#search(level - 1, start + index * spanOf(level - 1), query);
    }
  }
}
