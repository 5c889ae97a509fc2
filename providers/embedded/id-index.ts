// The index from an entry's id and stream to its offset.
import { createHash } from 'node:crypto';
import type { NewEntry } from '../../core/ports/log.ts';
import type { Database, Row } from './database.ts';
import { encodeNumbers, numberAt, PARTITION_KEY_BYTES, type PartitionId, partitionKey, Space } from './layout.ts';
import { writeUtf8 } from './pack.ts';

/** A key of this length ends in a SHA-256 of the whole. Every other is shorter, so the two kinds never meet. */
const HASHED_KEY_BYTES = 128;
const HASH_BYTES = 32;
/** UTF-8 never holds this byte. */
const SEPARATOR = 0xff;

/** The key of each entry that has an id. The id comes first, so ids from a counter fall on the same few pages. */
export function idKeys(where: PartitionId, entries: readonly NewEntry[]): (Buffer | undefined)[] {
  const prefix = partitionKey(Space.id, where);
  let slab = Buffer.alloc(0);
  let position = 0;
  return entries.map(({ id, namespace, key }) => {
    if (id === undefined) return undefined;
    const room = PARTITION_KEY_BYTES + 2 + 3 * (id.length + namespace.length + key.length);
    if (position + room > slab.length) {
      slab = Buffer.allocUnsafe(room + Math.min(32 * 1024, 64 * (entries.length - 1)));
      position = 0;
    }
    const start = position;
    for (let index = 0; index < PARTITION_KEY_BYTES; index++) slab[position++] = prefix[index] as number;
    position = writeUtf8(slab, position, id);
    slab[position] = SEPARATOR;
    position = writeUtf8(slab, position + 1, namespace);
    slab[position] = SEPARATOR;
    position = writeUtf8(slab, position + 1, key);
    if (position - start >= HASHED_KEY_BYTES) {
      const hash = createHash('sha256').update(slab.subarray(start, position)).digest();
      position = start + HASHED_KEY_BYTES;
      slab.set(hash, position - HASH_BYTES);
    }
    return slab.subarray(start, position);
  });
}

interface Numbering {
  /** For each entry given. A duplicate has the offset of its original. */
  readonly offsets: number[];
  /** The entries that are not duplicates. */
  readonly fresh: NewEntry[];
  readonly rows: Row[];
}

/** Gives offsets from `end` on to the entries whose ids are new. */
export function numberEntries(
  database: Database,
  where: PartitionId,
  entries: readonly NewEntry[],
  end: number,
): Numbering {
  const keys = idKeys(where, entries);
  const fresh: NewEntry[] = [];
  const rows: Row[] = [];
  const inThisCall = new Map<string, number>();
  const offsets = entries.map((entry, index) => {
    const key = keys[index];
    const offset = end + fresh.length;
    if (key !== undefined) {
      const stored = database.peek(key);
      if (stored !== undefined) return numberAt(stored, 0);
      const name = key.toString('latin1');
      const original = inThisCall.get(name);
      if (original !== undefined) return original;
      inThisCall.set(name, offset);
      rows.push({ key, value: encodeNumbers([offset]) });
    }
    fresh.push(entry);
    return offset;
  });
  return { offsets, fresh, rows };
}
