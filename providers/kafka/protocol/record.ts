// The records inside a batch. This is the hot path, so fields are read and written in place.

/** Part of a buffer. A `length` of -1 is Kafka's null. */
export interface Span {
  start: number;
  length: number;
}

interface BatchFacts {
  readonly count: number;
  /** Its size on the broker, before it was expanded. */
  readonly storedBytes: number;
  readonly baseOffset: number;
  readonly baseTimestamp: number;
  /** The broker's time stands for every record's own. */
  readonly stamped: boolean;
}

/** A producer may give any 64 bits for a time. This is the nearest that a `Date` can hold. */
export const validTime = (timeMs: number): number => Math.min(Math.max(0, timeMs), 8.64e15);

/** Steps through a batch's records, and through each one's headers. Its fields describe the current ones. */
export class RecordCursor {
  readonly bytes: Buffer;
  readonly storedBytes: number;
  /** Of the whole record, with its key and headers. */
  size = 0;
  offset = 0;
  timestamp = 0;
  readonly key: Span = { start: 0, length: -1 };
  readonly value: Span = { start: 0, length: -1 };
  readonly headerName: Span = { start: 0, length: -1 };
  readonly headerValue: Span = { start: 0, length: -1 };

  readonly #batch: BatchFacts;
  #recordsLeft: number;
  #headersLeft = 0;
  #at = 0;
  #recordEnd = 0;

  constructor(bytes: Buffer, batch: BatchFacts) {
    this.bytes = bytes;
    this.storedBytes = batch.storedBytes;
    this.#batch = batch;
    this.#recordsLeft = batch.count;
  }

  nextRecord(): boolean {
    if (this.#recordsLeft-- <= 0) return false;
    this.#at = this.#recordEnd;
    const length = this.#varint();
    this.#recordEnd = this.#at + length;
    if (length < 0 || this.#recordEnd > this.bytes.length) throw new Error('a record is cut short');
    this.size = length;
    this.#at++; // The attributes are unused.
    const delayMs = this.#varint();
    this.timestamp = validTime(this.#batch.baseTimestamp + (this.#batch.stamped ? 0 : delayMs));
    this.offset = this.#batch.baseOffset + this.#varint();
    this.#span(this.key);
    this.#span(this.value);
    this.#headersLeft = this.#varint();
    return true;
  }

  nextHeader(): boolean {
    if (this.#headersLeft-- <= 0) return false;
    this.#span(this.headerName);
    this.#span(this.headerValue);
    return true;
  }

  #span(span: Span): void {
    span.length = this.#varint();
    span.start = this.#at;
    if (span.length > 0) this.#at += span.length;
    if (this.#at > this.#recordEnd) throw new Error('a field is longer than its record');
  }

  /** A signed number, in zigzag form. */
  #varint(): number {
    let digit = this.bytes[this.#at++];
    if (digit !== undefined && digit < 0x80) return (digit >>> 1) ^ -(digit & 1);
    let value = 0;
    for (let scale = 1; digit !== undefined && scale <= 2 ** 63; scale *= 128) {
      value += (digit & 0x7f) * scale;
      if (digit < 0x80) return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
      digit = this.bytes[this.#at++];
    }
    throw new Error('a number is cut short');
  }
}

export interface NewRecord {
  readonly key: string;
  /** Null for a tombstone. */
  readonly value: Uint8Array | null;
  readonly headers: readonly (readonly [name: Buffer, value: string])[];
}

const varintSize = (value: number): number => Math.ceil((33 - Math.clz32(value)) / 7);
const fieldSize = (length: number): number => varintSize(length) + length;

function bodySize({ key, value, headers }: NewRecord, index: number): number {
  let size = 2 + varintSize(index) + fieldSize(Buffer.byteLength(key)) + fieldSize(value?.length ?? 0);
  for (const [name, text] of headers) size += fieldSize(name.length) + fieldSize(Buffer.byteLength(text));
  return size + varintSize(headers.length);
}

/** Encodes as many records from `first` on as fit in `maxBytes`, which may be none. */
export function packRecords(
  records: readonly NewRecord[],
  first: number,
  maxBytes: number,
): { bytes: Buffer; count: number } {
  const sizes: number[] = [];
  let total = 0;
  for (let record = records[first]; record !== undefined; record = records[first + sizes.length]) {
    const size = bodySize(record, sizes.length);
    if (total + fieldSize(size) > maxBytes) break;
    total += fieldSize(size);
    sizes.push(size);
  }

  const bytes = Buffer.allocUnsafe(total);
  let at = 0;
  const putNumber = (value: number): void => {
    let rest = value * 2;
    for (; rest > 0x7f; rest >>>= 7) bytes[at++] = (rest & 0x7f) | 0x80;
    bytes[at++] = rest;
  };
  const putBytes = (field: Uint8Array): void => {
    putNumber(field.length);
    bytes.set(field, at);
    at += field.length;
  };
  const putText = (text: string): void => {
    putNumber(Buffer.byteLength(text));
    at += bytes.write(text, at);
  };
  for (const [index, size] of sizes.entries()) {
    const { key, value, headers } = records[first + index] as NewRecord;
    putNumber(size);
    putNumber(0); // The attributes.
    putNumber(0); // Every record has the batch's time.
    putNumber(index);
    putText(key);
    // This is -1, in zigzag form.
    if (value === null) bytes[at++] = 1;
    else putBytes(value);
    putNumber(headers.length);
    for (const [name, text] of headers) {
      putBytes(name);
      putText(text);
    }
  }
  return { bytes, count: sizes.length };
}
