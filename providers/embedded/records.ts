import { MillraceError, quote } from '../../core/errors.ts';
import type { Due, RecordWrite, StoredRecord } from '../../core/ports/store.ts';
import type { Change, Database } from './database.ts';
import { encodeNumbers, numberAt, numbersBytes, pastPrefix, Space, serviceKey, VALUE_FORMAT } from './layout.ts';

const MAX_KEY_BYTES = 1024;
/** Version, fence, shard and due time. */
const HEADER_BYTES = numbersBytes(4);
/** The shard and time in a key of the due index. */
const PLACE_BYTES = 10;
const NOT_DUE = -1;
const DUE_VALUE = Buffer.of(VALUE_FORMAT);

function dueOf(value: Buffer): Due | undefined {
  const shard = numberAt(value, 2);
  return shard === NOT_DUE ? undefined : { shard, at: numberAt(value, 3) };
}

function decode(key: string, stored: Buffer): StoredRecord {
  const value = stored.subarray(HEADER_BYTES);
  return { key, version: numberAt(stored, 0), fence: numberAt(stored, 1), value, due: dueOf(stored) };
}

/** The records of one service, and their index of what is due. */
export class Records {
  readonly #prefix: string;
  readonly #prefixBytes: number;
  readonly #duePrefix: Buffer;

  constructor(serviceId: string) {
    this.#prefix = serviceKey(Space.record, serviceId).toString();
    this.#prefixBytes = Buffer.byteLength(this.#prefix);
    this.#duePrefix = serviceKey(Space.due, serviceId);
  }

  get(database: Database, key: string): StoredRecord | undefined {
    const stored = database.get(this.#key(key));
    return stored && decode(key, stored);
  }

  /** The change that makes a write, or nothing if its version or fence is wrong. */
  plan(database: Database, { key, version, fence, value, due }: RecordWrite): Change | undefined {
    const storedKey = this.#key(key);
    const old = database.peek(storedKey);
    if (old ? version !== numberAt(old, 0) || fence < numberAt(old, 1) : version !== 0) return undefined;
    const stamp = database.stampOf(old);
    const before = old && dueOf(old);
    const after = value && due;
    const moves = before?.shard !== after?.shard || before?.at !== after?.at;
    const stored = value && encodeNumbers([version + 1, fence, due?.shard ?? NOT_DUE, due?.at ?? 0], value.length);
    if (value) stored?.set(value, HEADER_BYTES);
    return {
      key: storedKey,
      stamp,
      value: stored,
      puts: moves && after ? [{ key: this.#dueKey(after, key), value: DUE_VALUE }] : undefined,
      deletes: moves && before ? [this.#dueKey(before, key)] : undefined,
    };
  }

  scan(database: Database, prefix: string, after: string | undefined, limit: number): StoredRecord[] {
    const first = this.#key(prefix);
    // No key holds NUL, so nothing lies between a key and the same with NUL added.
    const resume = after === undefined ? first : Buffer.from(`${this.#prefix}${after}\0`);
    const rows = database.rows(resume.compare(first) > 0 ? resume : first, pastPrefix(first), limit);
    return Array.from(rows, ({ key, value }) => decode(key.toString('utf8', this.#prefixBytes), value));
  }

  due(database: Database, last: Due, after: StoredRecord | undefined, limit: number): StoredRecord[] {
    if (last.at < 0) return [];
    const start = this.#dueKey({ shard: last.shard, at: after?.due?.at ?? 0 }, after ? `${after.key}\0` : '');
    const keys = [...database.keys(start, pastPrefix(this.#dueKey(last, '')), limit)];
    const keyStart = this.#duePrefix.length + PLACE_BYTES;
    return keys.map((key) => this.get(database, key.toString('utf8', keyStart)) as StoredRecord);
  }

  #key(key: string): Buffer {
    const bytes = Buffer.from(this.#prefix + key);
    if (bytes.length - this.#prefixBytes <= MAX_KEY_BYTES) return bytes;
    throw new MillraceError('INVALID_KEY', `The record key ${quote(key)} is longer than ${MAX_KEY_BYTES} bytes.`);
  }

  #dueKey({ shard, at }: Due, key: string): Buffer {
    const place = this.#duePrefix.length;
    const bytes = Buffer.allocUnsafe(place + PLACE_BYTES + Buffer.byteLength(key));
    bytes.set(this.#duePrefix);
    bytes.writeUInt16BE(shard, place);
    bytes.writeDoubleBE(Math.max(0, at), place + 2);
    bytes.write(key, place + PLACE_BYTES);
    return bytes;
  }
}
