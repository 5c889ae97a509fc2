// Every event, state and record is encoded, and nearly all are small, plain data. Checking and writing those in one
// pass is about three times as fast as `lower` and then msgpackr, which take all that this gives up on.
import { MAX_DEPTH } from './refusal.ts';

const POOL_BYTES = 16_384;
const MAX_VALUE_BYTES = 4096;
/** The most that is written between two checks of the room: a tag and a number. */
const SLACK_BYTES = 16;

let pool = Buffer.allocUnsafeSlow(POOL_BYTES);
let view = new DataView(pool.buffer);
let position = 0;
let limit = 0;
let allowsBytes = false;
let busy = false;

/**
 * Standard MessagePack, or nothing if the value is large or not plain. With `ours`, it is one of Millrace's own
 * structures, which may also hold bytes and `undefined`. With `wrapped`, it is written as the only element of a list.
 */
export function quickPack(value: unknown, ours: boolean, wrapped: boolean): Uint8Array | undefined {
  // A getter in the value may itself publish.
  if (busy) return undefined;
  if (position + MAX_VALUE_BYTES + SLACK_BYTES > POOL_BYTES) {
    pool = Buffer.allocUnsafeSlow(POOL_BYTES);
    view = new DataView(pool.buffer);
    position = 0;
  }
  const start = position;
  limit = start + MAX_VALUE_BYTES;
  allowsBytes = ours;
  busy = true;
  try {
    if (wrapped) pool[position++] = 0x91;
    if (write(value, 0)) return new Uint8Array(view.buffer, start, position - start);
    position = start;
    return undefined;
  } finally {
    busy = false;
  }
}

function write(value: unknown, depth: number): boolean {
  if (position > limit) return false;
  if (typeof value === 'string') return writeText(value);
  if (typeof value === 'number') return writeNumber(value);
  if (typeof value === 'boolean' || value === null) {
    pool[position++] = value === null ? 0xc0 : value ? 0xc3 : 0xc2;
    return true;
  }
  if (typeof value !== 'object') return value === undefined && allowsBytes && writeUndefined();
  if (depth >= MAX_DEPTH) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (Array.isArray(value)) return prototype === Array.prototype && writeList(value, depth + 1);
  if (prototype === Object.prototype) return writeFields(value as Record<string, unknown>, depth + 1);
  return allowsBytes && value instanceof Uint8Array && writeBytes(value);
}

function writeUndefined(): boolean {
  view.setUint32(position, 0xd4000000);
  position += 3;
  return true;
}

function writeNumber(value: number): boolean {
  if (value >>> 0 !== value) {
    pool[position] = 0xcb;
    view.setFloat64(position + 1, value);
    position += 9;
  } else if (value === 0 && 1 / value < 0) {
    return false;
  } else if (value < 0x80) {
    pool[position++] = value;
  } else if (value < 0x10000) {
    writeTagged16(0xcd, value);
  } else {
    pool[position] = 0xce;
    view.setUint32(position + 1, value);
    position += 5;
  }
  return true;
}

function writeTagged16(tag: number, value: number): void {
  pool[position] = tag;
  view.setUint16(position + 1, value);
  position += 3;
}

function writeText(text: string): boolean {
  const { length } = text;
  if (position + 3 * length > limit) return false;
  const bytes = pool;
  if (length < 32) {
    const start = position + 1;
    let index = 0;
    for (let unit = text.charCodeAt(0); unit < 0x80; unit = ++index < length ? text.charCodeAt(index) : 0x80)
      bytes[start + index] = unit;
    if (index === length) {
      bytes[position] = 0xa0 | length;
      position = start + length;
      return true;
    }
  }
  if (!text.isWellFormed()) return false;
  const written = bytes.write(text, position + 3);
  writeTagged16(0xda, written);
  position += written;
  return true;
}

function writeBytes(bytes: Uint8Array): boolean {
  if (position + bytes.length > limit) return false;
  writeTagged16(0xc5, bytes.length);
  pool.set(bytes, position);
  position += bytes.length;
  return true;
}

function writeList(list: readonly unknown[], depth: number): boolean {
  const { length } = list;
  if (length > MAX_VALUE_BYTES) return false;
  if (length < 16) pool[position++] = 0x90 | length;
  else writeTagged16(0xdc, length);
  for (let index = 0; index < length; index++) if (!write(list[index], depth)) return false;
  return true;
}

function writeFields(fields: Record<string, unknown>, depth: number): boolean {
  const header = position++;
  let count = 0;
  for (const name in fields) {
    if (name === '__proto__' || name === 'constructor' || !writeText(name) || !write(fields[name], depth)) return false;
    count++;
  }
  if (count < 16) {
    pool[header] = 0x80 | count;
    return true;
  }
  // Only now is it known that the count needs a longer header.
  pool.copyWithin(header + 3, header + 1, position);
  pool[header] = 0xde;
  view.setUint16(header + 1, count);
  position += 2;
  return position <= limit;
}
