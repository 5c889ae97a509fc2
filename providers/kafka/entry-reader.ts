import { MAX_CONTEXT_CHARACTERS } from '../../core/calls/context.ts';
import { quote } from '../../core/errors.ts';
import { MAX_KEY_LENGTH } from '../../core/grains/keys.ts';
import type { LogEntry } from '../../core/ports/log.ts';
import { keyFromValue, nameOf, textOf } from './foreign-keys.ts';
import type { Fault } from './key-field.ts';
import type { Settings } from './options.ts';
import { timeOfBatch } from './protocol/batch.ts';
import type { RecordCursor, Span } from './protocol/record.ts';
import { HEADERS, MAX_ID_LENGTH } from './record-format.ts';

type Draft = { -readonly [Field in keyof LogEntry]: LogEntry[Field] };

const EMPTY: Buffer = Buffer.alloc(0);
const MAX_NAMESPACE_LENGTH = 4096;
const MAX_FAULT_BYTES = 4096;
/** JSON spells a character in six bytes at most. */
const MAX_CONTEXT_BYTES = 6 * MAX_CONTEXT_CHARACTERS;
/** What any record may expand to. JSON of this size can take twenty times as much of the heap. */
const RECORD_BYTES = 4 * 2 ** 20;

const head = ({ start, length }: Span, most: number): Span => ({ start, length: Math.min(length, most) });

function matches(bytes: Buffer, { start, length }: Span, expected: Buffer): boolean {
  if (length !== expected.length) return false;
  // Our headers begin alike, so they differ soonest from the end.
  for (let index = length - 1; index >= 0; index--) if (bytes[start + index] !== expected[index]) return false;
  return true;
}

/** A whole number in decimal digits, or nothing. */
function numberOf(bytes: Buffer, { start, length }: Span): number | undefined {
  let value = 0;
  for (let index = 0; index < length; index++) {
    const digit = (bytes[start + index] as number) - 0x30;
    if (digit < 0 || digit > 9) return undefined;
    value = value * 10 + digit;
  }
  return length > 0 && Number.isSafeInteger(value) ? value : undefined;
}

/** Turns records into entries. Whatever a record holds, the result is an entry: an odd one carries a `fault`. */
export class EntryReader {
  readonly #settings: Settings;
  readonly #maxRecordBytes: number;
  readonly #keyHeader: Buffer | undefined;
  readonly #keyFromField: ((payload: Buffer) => string | Fault) | undefined;
  readonly #foreignNamespace: string;
  #lastNamespace = '';
  #lastNamespaceBytes = EMPTY;

  constructor(settings: Settings, maxBatchBytes = 0) {
    const { keyHeader, keyField, codec } = settings;
    this.#settings = settings;
    this.#maxRecordBytes = Math.max(RECORD_BYTES, maxBatchBytes);
    this.#keyHeader = keyHeader === undefined ? undefined : Buffer.from(keyHeader);
    this.#keyFromField = keyField === undefined ? undefined : keyFromValue(keyField, codec);
    this.#foreignNamespace = settings.namespace ?? settings.topic;
  }

  read(record: RecordCursor): LogEntry {
    const { bytes, value, headerName: name, headerValue: header } = record;
    const payload = value.length > 0 ? bytes.subarray(value.start, value.start + value.length) : EMPTY;
    const entry = this.#blank(record.offset, record.timestamp, payload);
    if (record.size > this.#maxRecordBytes && record.size > record.storedBytes) return this.#oversized(entry, record);
    let namespace: string | undefined;
    let kind: string | undefined;
    let id: Span | undefined;
    let headerKey = '';
    while (record.nextHeader()) {
      if (this.#keyHeader !== undefined && matches(bytes, name, this.#keyHeader)) headerKey = nameOf(bytes, header);
      if (matches(bytes, name, HEADERS.namespace)) namespace = this.#namespaceOf(bytes, header);
      else if (matches(bytes, name, HEADERS.id)) id = { start: header.start, length: header.length };
      else if (matches(bytes, name, HEADERS.floor)) entry.floor = numberOf(bytes, header);
      else if (matches(bytes, name, HEADERS.types)) entry.types = nameOf(bytes, header);
      else if (matches(bytes, name, HEADERS.context)) entry.context = textOf(bytes, head(header, MAX_CONTEXT_BYTES));
      else if (matches(bytes, name, HEADERS.kind)) kind = nameOf(bytes, header);
      else if (matches(bytes, name, HEADERS.foreign)) entry.foreign = true;
      else if (matches(bytes, name, HEADERS.fault)) entry.fault = nameOf(bytes, head(header, MAX_FAULT_BYTES));
    }

    if (id !== undefined && id.length > 0) entry.id = textOf(bytes, id) ?? nameOf(bytes, id);
    if (namespace === undefined) this.#fillForeign(entry, record, headerKey);
    else this.#fillOwn(entry, record, namespace, kind);

    if (entry.key.length > MAX_KEY_LENGTH) {
      entry.fault ??= `The key ${quote(entry.key)} has ${entry.key.length} characters, and the limit is ${MAX_KEY_LENGTH}.`;
      entry.key = '';
    }
    if (entry.id !== undefined && entry.id.length > MAX_ID_LENGTH) {
      entry.fault ??= `The ${HEADERS.id} header has ${entry.id.length} characters, and the limit is ${MAX_ID_LENGTH}.`;
      entry.id = undefined;
    }
    return entry;
  }

  /** Stands for all of a batch that cannot be opened, so that it is kept as a dead letter and reading goes on. */
  unreadable(batch: Buffer, lastOffset: number, reason: string): LogEntry {
    const entry = this.#blank(lastOffset, timeOfBatch(batch), batch);
    entry.foreign = true;
    entry.fault = `The record batch that ends at offset ${lastOffset} cannot be read: ${reason}.`;
    return entry;
  }

  /** Nothing in it is parsed. A record that the broker stores at its full size is never one of these. */
  #oversized(entry: Draft, { size }: RecordCursor): LogEntry {
    entry.payload = entry.payload.subarray(0, RECORD_BYTES);
    entry.foreign = true;
    entry.fault = `The record expands to ${size} bytes, and the limit is ${this.#maxRecordBytes}.`;
    return entry;
  }

  /** Every entry has every field, so that they all share one shape in the engine. */
  #blank(offset: number, timestamp: number, payload: Buffer): Draft {
    return {
      namespace: this.#foreignNamespace,
      key: '',
      kind: 'item',
      payload,
      types: undefined,
      context: undefined,
      id: undefined,
      floor: undefined,
      foreign: undefined,
      fault: undefined,
      offset,
      timestamp,
    };
  }

  #fillOwn(entry: Draft, record: RecordCursor, namespace: string, kind: string | undefined): void {
    entry.key = textOf(record.bytes, record.key) ?? '';
    if (namespace === '') entry.fault ??= `The ${HEADERS.namespace} header is not a namespace.`;
    else entry.namespace = namespace;
    if (entry.key === '') entry.fault ??= `The record has a ${HEADERS.namespace} header, but no key in UTF-8.`;
    if (record.value.length < 0) entry.fault ??= 'The record is a tombstone: its value is null.';
    if (kind === 'error' || kind === 'complete') entry.kind = kind;
    else if (kind !== undefined && kind !== 'item') entry.fault ??= `The ${HEADERS.kind} ${quote(kind)} is unknown.`;
  }

  #fillForeign(entry: Draft, record: RecordCursor, headerKey: string): void {
    const { namespace, keyHeader, tombstones } = this.#settings;
    const isTombstone = record.value.length < 0;
    entry.foreign = true;
    entry.floor = entry.types = entry.fault = undefined;

    // A tombstone has no body to find a key in.
    if (this.#keyFromField !== undefined && !isTombstone) {
      const key = this.#keyFromField(entry.payload as Buffer);
      if (typeof key === 'string') entry.key = key;
      else entry.fault = key.fault;
    } else {
      entry.key = keyHeader === undefined ? nameOf(record.bytes, record.key) : headerKey;
    }

    if (namespace === undefined) {
      entry.fault =
        'The record was not written by a silo. Set the namespace option of kafkaStreams to take such records.';
    } else if (isTombstone && tombstones !== 'complete') {
      entry.fault = 'The record is a tombstone: its value is null.';
    } else if (entry.key === '') {
      entry.fault ??=
        keyHeader === undefined
          ? 'The record has no key. The keyHeader or keyField option of kafkaStreams can find one elsewhere.'
          : `The record has no header ${quote(keyHeader)} to give its key.`;
    } else if (isTombstone) {
      entry.kind = 'complete';
    }
  }

  /** Empty if the header is garbled. Neighbours mostly share a namespace, so the last one is kept. */
  #namespaceOf(bytes: Buffer, span: Span): string {
    if (!matches(bytes, span, this.#lastNamespaceBytes)) {
      const text = textOf(bytes, span) ?? '';
      this.#lastNamespace = text.length > MAX_NAMESPACE_LENGTH ? '' : text;
      this.#lastNamespaceBytes = Buffer.from(this.#lastNamespace);
    }
    return this.#lastNamespace;
  }
}
