import { quote } from '../../core/errors.ts';
import { describeRecord } from '../../core/log/record.ts';
import type { LogEntry, RecordMetadata } from '../../core/ports/log.ts';
import { MAX_KEY_LENGTH } from '../../core/values/keys.ts';
import { MAX_CONTEXT_CHARACTERS } from '../../core/values/request-context.ts';
import { ignore, isThenable } from '../../core/waiting.ts';
import { type KeyFinder, keyFromField, keyFromFunction, nameOf, textOf } from './foreign-keys.ts';
import type { Fault } from './key-field.ts';
import type { Settings } from './options.ts';
import { timeOfBatch } from './protocol/batch.ts';
import type { RecordCursor, Span } from './protocol/record.ts';
import { checkOf, HEADER_PREFIX, HEADERS, MAX_ID_LENGTH, originOf } from './record-format.ts';
import { HeaderList, NO_HEADERS, tracedContext } from './record-headers.ts';

type Draft = { -readonly [Field in keyof LogEntry]: LogEntry[Field] };

const EMPTY: Buffer = Buffer.alloc(0);
const MAX_NAMESPACE_LENGTH = 4096;
const MAX_FAULT_BYTES = 4096;
/** JSON spells a character in six bytes at most. */
const MAX_CONTEXT_BYTES = 6 * MAX_CONTEXT_CHARACTERS;
/** What any record may expand to. JSON of this size can take twenty times as much of the heap. */
const RECORD_BYTES = 4 * 2 ** 20;

const TOMBSTONE = 'The record is a tombstone: its value is null.';

const noKey = (keyHeader: string | undefined): Fault => ({
  fault:
    keyHeader === undefined
      ? 'The record has no key. The key, keyHeader or keyField option of kafkaStreams can find one elsewhere.'
      : `The record has no header ${quote(keyHeader)} to give its key.`,
});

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

/** How the records of one batch are read. */
export interface Reading {
  readonly partition: number;
  readonly copiesPayloads: boolean;
  /** Gathers the waits for an asynchronous codec. An entry has no key until its wait is over. */
  readonly pending: Promise<void>[];
}

/** What a record's headers say, beyond the fields of its entry. */
interface Labels {
  namespace: string | undefined;
  kind: string | undefined;
  key: string;
  /** These two are -1 if they are garbled. */
  check: number | undefined;
  origin: number | undefined;
  others: HeaderList | undefined;
}

const viewOf = (bytes: Buffer, { start, length }: Span): Buffer =>
  length > 0 ? bytes.subarray(start, start + length) : EMPTY;

function isOurs(bytes: Buffer, { start, length }: Span): boolean {
  if (length < HEADER_PREFIX.length) return false;
  for (let index = 0; index < HEADER_PREFIX.length; index++)
    if (bytes[start + index] !== HEADER_PREFIX[index]) return false;
  return true;
}

function setKey(entry: Draft, key: string | Fault): void {
  if (typeof key !== 'string') entry.fault ??= key.fault;
  else if (key.length <= MAX_KEY_LENGTH) entry.key = key;
  else entry.fault ??= `The key ${quote(key)} has ${key.length} characters, and the limit is ${MAX_KEY_LENGTH}.`;
}

/** Turns records into entries. Whatever a record holds, the result is an entry: an odd one carries a `fault`. */
export class EntryReader {
  readonly #settings: Settings;
  readonly #maxRecordBytes: number;
  readonly #keyHeader: Buffer | undefined;
  readonly #findKey: KeyFinder | undefined;
  readonly #foreignNamespace: string;
  readonly #origin: number;
  #lastNamespace = '';
  #lastNamespaceBytes = EMPTY;

  constructor(settings: Settings, maxBatchBytes = 0) {
    const { key, keyHeader, keyField, codec } = settings;
    this.#settings = settings;
    this.#maxRecordBytes = Math.max(RECORD_BYTES, maxBatchBytes);
    this.#keyHeader = keyHeader === undefined ? undefined : Buffer.from(keyHeader);
    this.#findKey = keyField === undefined ? key && keyFromFunction(key, codec) : keyFromField(keyField, codec);
    this.#foreignNamespace = settings.namespace ?? settings.topic;
    this.#origin = originOf(settings.topic);
  }

  read(record: RecordCursor, reading: Reading = { partition: 0, copiesPayloads: false, pending: [] }): LogEntry {
    const entry = this.#blank(record.offset, record.timestamp, viewOf(record.bytes, record.value));
    if (record.size > this.#maxRecordBytes && record.size > record.storedBytes) this.#oversized(entry, record);
    else this.#fill(entry, record, reading);
    if (reading.copiesPayloads) entry.payload = Buffer.from(entry.payload);
    return entry;
  }

  #fill(entry: Draft, record: RecordCursor, reading: Reading): void {
    const labels = this.#readHeaders(entry, record);
    const writer = this.#writerOf(entry, record, labels);
    if (writer !== 'silo') {
      entry.foreign = true;
      entry.floor = entry.fault = undefined;
      if (writer !== 'copier') entry.types = labels.kind = undefined;
      // One record may have given many, which all have its id.
      if (writer !== 'other') entry.id = undefined;
    }
    if (writer !== 'silo' || labels.others !== undefined) this.#describe(entry, labels.others, writer !== 'silo');

    // With no namespace of its own, the topic is one for silos, and the header is all that there is to go by.
    const isLabelled =
      writer === 'silo' || this.#settings.namespace === undefined || (labels.kind ?? 'item') !== 'item';
    if (labels.namespace === undefined || !isLabelled) this.#fillForeign(entry, record, labels.key, reading);
    else
      this.#fillLabelled(entry, record, writer === 'copier' ? this.#foreignNamespace : labels.namespace, labels.kind);

    if (entry.id !== undefined && entry.id.length > MAX_ID_LENGTH) {
      entry.fault ??= `The ${HEADERS.id} header has ${entry.id.length} characters, and the limit is ${MAX_ID_LENGTH}.`;
      entry.id = undefined;
    }
  }

  #readHeaders(entry: Draft, record: RecordCursor): Labels {
    const { bytes, headerName: name, headerValue: header } = record;
    const labels: Labels = {
      namespace: undefined,
      kind: undefined,
      key: '',
      check: undefined,
      origin: undefined,
      others: undefined,
    };
    let id: Span | undefined;
    while (record.nextHeader()) {
      if (this.#keyHeader !== undefined && matches(bytes, name, this.#keyHeader)) labels.key = nameOf(bytes, header);
      if (!isOurs(bytes, name)) {
        labels.others ??= new HeaderList();
        labels.others.add(record);
      } else if (matches(bytes, name, HEADERS.namespace)) labels.namespace = this.#namespaceOf(bytes, header);
      else if (matches(bytes, name, HEADERS.check)) labels.check = numberOf(bytes, header) ?? -1;
      else if (matches(bytes, name, HEADERS.origin)) labels.origin = numberOf(bytes, header) ?? -1;
      else if (matches(bytes, name, HEADERS.id)) id = { start: header.start, length: header.length };
      else if (matches(bytes, name, HEADERS.floor)) entry.floor = numberOf(bytes, header);
      else if (matches(bytes, name, HEADERS.types)) entry.types = nameOf(bytes, header);
      else if (matches(bytes, name, HEADERS.context)) entry.context = textOf(bytes, head(header, MAX_CONTEXT_BYTES));
      else if (matches(bytes, name, HEADERS.kind)) labels.kind = nameOf(bytes, header);
      else if (matches(bytes, name, HEADERS.foreign)) entry.foreign = true;
      else if (matches(bytes, name, HEADERS.fault)) entry.fault = nameOf(bytes, head(header, MAX_FAULT_BYTES));
    }
    if (id !== undefined && id.length > 0) entry.id = textOf(bytes, id) ?? nameOf(bytes, id);
    return labels;
  }

  /**
   * A `deriver` put our headers on another key or value, and a `copier` took a whole record to a topic that others write.
   * In any other topic a whole record is still a silo's, so that a mirror can be read.
   */
  #writerOf(entry: Draft, record: RecordCursor, labels: Labels): 'silo' | 'deriver' | 'copier' | 'other' {
    const { namespace, uncheckedRecords } = this.#settings;
    if (labels.check === undefined) {
      if (labels.namespace === undefined) return 'other';
      return uncheckedRecords === 'foreign' ? 'deriver' : 'silo';
    }
    if (labels.namespace === undefined || labels.check !== checkOf(viewOf(record.bytes, record.key), entry.payload))
      return 'deriver';
    return namespace !== undefined && (labels.origin ?? this.#origin) !== this.#origin ? 'copier' : 'silo';
  }

  #describe(entry: Draft, others: HeaderList | undefined, isForeign: boolean): void {
    const context = others && tracedContext(entry.context, others.headers, isForeign);
    entry.record = {
      topic: this.#settings.topic,
      offset: entry.offset,
      headers: others?.headers ?? NO_HEADERS,
      truncated: others?.truncated,
      traced: context !== undefined && entry.context === undefined ? true : undefined,
    };
    entry.context = context ?? entry.context;
  }

  /** Stands for all of a batch that cannot be opened, so that it is kept as a dead letter and reading goes on. */
  unreadable(batch: Buffer, lastOffset: number, reason: string): LogEntry {
    const entry = this.#blank(lastOffset, timeOfBatch(batch), batch);
    entry.foreign = true;
    entry.fault = `The record batch that ends at offset ${lastOffset} cannot be read: ${reason}.`;
    return entry;
  }

  /** Nothing in it is parsed. A record that the broker stores at its full size is never one of these. */
  #oversized(entry: Draft, { size }: RecordCursor): void {
    entry.payload = entry.payload.subarray(0, RECORD_BYTES);
    entry.foreign = true;
    entry.fault = `The record expands to ${size} bytes, and the limit is ${this.#maxRecordBytes}.`;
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
      record: undefined,
      epoch: undefined,
    };
  }

  #fillLabelled(entry: Draft, record: RecordCursor, namespace: string, kind: string | undefined): void {
    const key = textOf(record.bytes, record.key);
    if (namespace === '') entry.fault ??= `The ${HEADERS.namespace} header is not a namespace.`;
    else entry.namespace = namespace;
    setKey(entry, key || { fault: `The record has a ${HEADERS.namespace} header, but no key in UTF-8.` });
    if (record.value.length < 0 && kind !== 'complete') entry.fault ??= TOMBSTONE;
    if (kind === 'error' || kind === 'complete') entry.kind = kind;
    else if (kind !== undefined && kind !== 'item') entry.fault ??= `The ${HEADERS.kind} ${quote(kind)} is unknown.`;
  }

  #fillForeign(entry: Draft, record: RecordCursor, headerKey: string, { partition, pending }: Reading): void {
    const { namespace, keyHeader, keyField, tombstones } = this.#settings;
    const tombstone = record.value.length < 0;
    if (namespace === undefined) {
      entry.fault =
        'The record was not written by a silo. Set the namespace option of kafkaStreams to take such records.';
    } else if (tombstone && tombstones !== 'complete') {
      entry.fault = TOMBSTONE;
    }

    // A tombstone has no body to find a field in.
    const key =
      this.#findKey === undefined || (tombstone && keyField !== undefined)
        ? (keyHeader === undefined ? nameOf(record.bytes, record.key) : headerKey) || noKey(keyHeader)
        : this.#findKey(entry.payload as Buffer, () => {
            const described = describeRecord(entry.record as RecordMetadata, partition);
            return {
              ...described,
              key: nameOf(record.bytes, record.key) || undefined,
              tombstone,
              timestamp: entry.timestamp,
            };
          });
    if (isThenable(key)) {
      const finding = Promise.resolve(key).then((found) => setKey(entry, found));
      // It is awaited with the rest of its page, unless the batch turns out to be unreadable.
      finding.catch(ignore);
      pending.push(finding);
      return;
    }
    setKey(entry, key);
    if (tombstone && entry.fault === undefined) entry.kind = 'complete';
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
