// A pack is one stored value that holds a run of entries. Its key gives their offsets and their time.
import { MillraceError } from '../../core/errors.ts';
import type { LogEntry, NewEntry } from '../../core/ports/log.ts';
import { VALUE_FORMAT } from './layout.ts';

const PACK_ENTRIES = 128;
const PACK_BYTES = 64 * 1024;
/** The format, the number of entries, and how many of them have an id. */
const HEADER_BYTES = 5;
const MAX_LENGTH_BYTES = 5;
/** Two bytes of flags, the floor, and the lengths of the payload and six texts. */
const MAX_FRAMING_BYTES = 2 + 8 + 7 * MAX_LENGTH_BYTES;

const KINDS = ['item', 'error', 'complete'] as const;
const KIND_MASK = 3;
const NEW_NAMESPACE = 4;
const HAS_TYPES = 8;
const HAS_ID = 16;
const HAS_FLOOR = 32;
const FOREIGN = 64;
const HAS_FAULT = 128;
/** A kind of 3 means that a second byte follows, with the real kind and further flags. */
const MORE_FLAGS = 3;
const HAS_CONTEXT = 4 << 8;

export const entryCount = (pack: Buffer): number => pack.readUInt16BE(1);
export const idCount = (pack: Buffer): number => pack.readUInt16BE(3);

/** An upper bound, since a code unit takes at most three bytes. */
function roomFor({ namespace, key, payload, types, context, id, fault }: NewEntry): number {
  const text = namespace.length + key.length + (types?.length ?? 0) + (id?.length ?? 0) + (fault?.length ?? 0);
  return MAX_FRAMING_BYTES + payload.length + 3 * (text + (context?.length ?? 0));
}

function writeLength(target: Buffer, start: number, length: number): number {
  let position = start;
  let rest = length;
  for (; rest >= 0x80; rest >>>= 7) target[position++] = rest | 0x80;
  target[position] = rest;
  return position + 1;
}

/** Writes UTF-8, and returns the position after it. For short ASCII a loop is several times faster than `write`. */
export function writeUtf8(target: Buffer, start: number, text: string): number {
  if (text.length > 64) return start + target.write(text, start);
  for (let index = 0; index < text.length; index++) {
    const unit = text.charCodeAt(index);
    if (unit >= 0x80) return start + target.write(text, start);
    target[start + index] = unit;
  }
  return start + text.length;
}

function writeText(target: Buffer, start: number, text: string): number {
  if (3 * text.length >= 0x80) return writeUtf8(target, writeLength(target, start, Buffer.byteLength(text)), text);
  const end = writeUtf8(target, start + 1, text);
  target[start] = end - start - 1;
  return end;
}

function writeEntry(target: Buffer, start: number, entry: NewEntry, newNamespace: boolean): number {
  const { kind, types, context, id, floor, fault, payload } = entry;
  const kindBits = kind === 'item' ? 0 : KINDS.indexOf(kind);
  target[start] =
    (context === undefined ? kindBits : MORE_FLAGS) |
    (newNamespace ? NEW_NAMESPACE : 0) |
    (types === undefined ? 0 : HAS_TYPES) |
    (id === undefined ? 0 : HAS_ID) |
    (floor === undefined ? 0 : HAS_FLOOR) |
    (entry.foreign ? FOREIGN : 0) |
    (fault === undefined ? 0 : HAS_FAULT);
  let position = start + 1;
  if (context !== undefined) target[position++] = kindBits | (HAS_CONTEXT >> 8);
  if (newNamespace) position = writeText(target, position, entry.namespace);
  position = writeText(target, position, entry.key);
  if (types !== undefined) position = writeText(target, position, types);
  if (context !== undefined) position = writeText(target, position, context);
  if (id !== undefined) position = writeText(target, position, id);
  if (fault !== undefined) position = writeText(target, position, fault);
  if (floor !== undefined) position = target.writeDoubleBE(floor, position);
  position = writeLength(target, position, payload.length);
  target.set(payload, position);
  return position + payload.length;
}

export function encodePacks(entries: readonly NewEntry[]): Buffer[] {
  let room = 0;
  for (const entry of entries) room += HEADER_BYTES + roomFor(entry);
  const target = Buffer.allocUnsafe(room);
  const packs: Buffer[] = [];
  for (let index = 0, position = 0; index < entries.length; ) {
    const start = position;
    let count = 0;
    let ids = 0;
    let namespace: string | undefined;
    position += HEADER_BYTES;
    for (; index < entries.length && count < PACK_ENTRIES; index++, count++) {
      const entry = entries[index] as NewEntry;
      if (count > 0 && position - start + entry.payload.length > PACK_BYTES) break;
      position = writeEntry(target, position, entry, entry.namespace !== namespace);
      namespace = entry.namespace;
      if (entry.id !== undefined) ids++;
    }
    target[start] = VALUE_FORMAT;
    target.writeUInt16BE(count, start + 1);
    target.writeUInt16BE(ids, start + 3);
    packs.push(target.subarray(start, position));
  }
  return packs;
}

/** Walks through a pack. The payloads that it gives are views of the pack. */
export class PackReader {
  /** The offset of the next entry. */
  offset: number;
  /** The offset after the last entry. */
  readonly end: number;
  readonly #pack: Buffer;
  readonly #timestamp: number;
  #position = HEADER_BYTES;
  #namespace = '';

  constructor(pack: Buffer, end: number, timestamp: number) {
    this.#pack = pack;
    this.#timestamp = timestamp;
    this.end = end;
    this.offset = end - entryCount(pack);
  }

  next(): LogEntry {
    const flags = this.#flags();
    const key = this.#text();
    const types = flags & HAS_TYPES ? this.#text() : undefined;
    const context = flags & HAS_CONTEXT ? this.#text() : undefined;
    const id = flags & HAS_ID ? this.#text() : undefined;
    const fault = flags & HAS_FAULT ? this.#text() : undefined;
    const floor = flags & HAS_FLOOR ? this.#pack.readDoubleBE(this.#pass(8)) : undefined;
    const start = this.#pass(this.#length());
    return {
      namespace: this.#namespace,
      key,
      kind: KINDS[flags & KIND_MASK] as LogEntry['kind'],
      payload: this.#pack.subarray(start, this.#position),
      types,
      context,
      id,
      floor,
      foreign: flags & FOREIGN ? true : undefined,
      fault,
      offset: this.offset++,
      timestamp: this.#timestamp,
    };
  }

  skipTo(offset: number): void {
    for (; this.offset < offset; this.offset++) {
      const flags = this.#flags();
      this.#pass(this.#length());
      if (flags & HAS_TYPES) this.#pass(this.#length());
      if (flags & HAS_CONTEXT) this.#pass(this.#length());
      if (flags & HAS_ID) this.#pass(this.#length());
      if (flags & HAS_FAULT) this.#pass(this.#length());
      if (flags & HAS_FLOOR) this.#pass(8);
      this.#pass(this.#length());
    }
  }

  #flags(): number {
    let flags = this.#pack[this.#position++] as number;
    if ((flags & KIND_MASK) === MORE_FLAGS) {
      const more = this.#pack[this.#position++] as number;
      flags = (flags & ~KIND_MASK) | (more & KIND_MASK) | (more << 8);
    }
    if (flags & NEW_NAMESPACE) this.#namespace = this.#text();
    return flags;
  }

  #length(): number {
    let length = 0;
    for (let shift = 0; ; shift += 7) {
      const byte = this.#pack[this.#position++] as number;
      length |= (byte & 0x7f) << shift;
      if (!(byte & 0x80)) return length >>> 0;
    }
  }

  /** Moves past some bytes, and returns where they start. */
  #pass(bytes: number): number {
    const start = this.#position;
    this.#position += bytes;
    if (this.#position <= this.#pack.length) return start;
    throw new MillraceError('CORRUPT_DATA', `The stored entry at offset ${this.offset} is cut short.`);
  }

  #text(): string {
    const start = this.#pass(this.#length());
    return this.#pack.toString(undefined, start, this.#position);
  }
}
