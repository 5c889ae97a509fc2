import type { Due, RecordWrite, StoredRecord } from '../../core/ports/store.ts';
import { SortedSet } from './sorted-set.ts';

interface DuePlace extends Due {
  readonly key: string;
}

/** Orders text as its UTF-8 bytes would be, which puts a surrogate pair after every single code unit. */
function compareKeys(left: string, right: string): number {
  const length = Math.min(left.length, right.length);
  for (let index = 0; index < length; index++) {
    if (left.charCodeAt(index) !== right.charCodeAt(index)) {
      return (left.codePointAt(index) as number) - (right.codePointAt(index) as number);
    }
  }
  return left.length - right.length;
}

function comparePlaces(left: DuePlace, right: DuePlace): number {
  return left.shard - right.shard || left.at - right.at || compareKeys(left.key, right.key);
}

const placeOf = (key: string, { shard, at }: Due): DuePlace => ({ shard, at, key });

/** The records of one service. */
export class MemoryRecords {
  readonly #records = new Map<string, StoredRecord>();
  readonly #keys = new SortedSet(compareKeys);
  readonly #due = new SortedSet(comparePlaces);

  get(key: string): StoredRecord | undefined {
    return this.#records.get(key);
  }

  apply({ key, version, fence, value, due }: RecordWrite): boolean {
    const old = this.#records.get(key);
    if (version !== (old?.version ?? 0) || (old !== undefined && fence < old.fence)) return false;
    if (old?.due) this.#due.delete(placeOf(key, old.due));
    if (value === undefined) {
      if (this.#records.delete(key)) this.#keys.delete(key);
      return true;
    }
    if (old === undefined) this.#keys.add(key);
    if (due) this.#due.add(placeOf(key, due));
    // The value may be a view of a buffer that its writer uses again, or that is far larger.
    this.#records.set(key, { key, version: version + 1, fence, value: new Uint8Array(value), due: due && { ...due } });
    return true;
  }

  scan(prefix: string, after: string | undefined, limit: number): StoredRecord[] {
    const found: StoredRecord[] = [];
    // No key holds NUL, so nothing lies between a key and the same with NUL added.
    const first = after !== undefined && compareKeys(after, prefix) >= 0 ? `${after}\0` : prefix;
    for (const key of this.#keys.from(first)) {
      if (found.length >= limit || !key.startsWith(prefix)) break;
      found.push(this.#records.get(key) as StoredRecord);
    }
    return found;
  }

  due(shard: number, until: number, after: StoredRecord | undefined, limit: number): StoredRecord[] {
    const found: StoredRecord[] = [];
    const first = { shard, at: after?.due?.at ?? Number.NEGATIVE_INFINITY, key: after ? `${after.key}\0` : '' };
    for (const place of this.#due.from(first)) {
      if (found.length >= limit || place.shard !== shard || place.at > until) break;
      found.push(this.#records.get(place.key) as StoredRecord);
    }
    return found;
  }
}
