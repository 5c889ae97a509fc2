// What a broker's record has beyond an event: headers, a place, and the null value of a tombstone.
import { MillraceError, quote } from '../errors.ts';
import { isObject, type Rule, rule } from '../options.ts';
import type { NewEntry, RecordHeader, RecordMetadata } from '../ports/log.ts';
import type { DurableProvider } from '../ports/provider.ts';

const MAX_PUBLISHED_HEADERS = 64;
const MAX_PUBLISHED_HEADER_BYTES = 16 * 1024;
const RESERVED_PREFIX = 'millrace-';
/** What a header costs beside its text, in a record and about as much in the heap. */
const HEADER_OVERHEAD_BYTES = 16;

/** The broker's record that an event was read from. */
export interface BrokerRecord {
  readonly topic: string;
  readonly partition: number;
  /** The broker's own offset. */
  readonly offset: number;
  /** The headers whose values are UTF-8 text. Of several with one name, it has the last. */
  readonly headers: Readonly<Record<string, string>>;
  /** Every header, in order. A value is text if it is UTF-8, and otherwise its bytes, or null. */
  readonly rawHeaders: readonly RecordHeader[];
  /** Set if the record has more than 256 headers, or 64 KiB of them, and the rest are left out. */
  readonly truncated?: true;
}

/** What a publish asks of its record. */
export type RecordExtras = Pick<NewEntry, 'headers' | 'tombstone'>;

/** Each handler gets its own. */
export function describeRecord({ topic, offset, headers, truncated }: RecordMetadata, partition: number): BrokerRecord {
  const record = {
    topic,
    partition,
    offset,
    headers: textHeaders(headers),
    rawHeaders: copyHeaders(headers),
  };
  return truncated ? { ...record, truncated } : record;
}

export const copyHeaders = (headers: readonly RecordHeader[]): RecordHeader[] =>
  headers.map(([name, value]) => [name, value instanceof Uint8Array ? Buffer.from(value) : value]);

export function textHeaders(headers: readonly RecordHeader[]): Record<string, string> {
  if (headers.length === 0) return {};
  return Object.fromEntries(headers.filter((header): header is [string, string] => typeof header[1] === 'string'));
}

export function headersWeight(headers: readonly RecordHeader[]): number {
  let bytes = 0;
  for (const [name, value] of headers)
    bytes += HEADER_OVERHEAD_BYTES + Buffer.byteLength(name) + Buffer.byteLength(value ?? '');
  return bytes;
}

const isText = (value: unknown): boolean => typeof value === 'string' && value.isWellFormed();

const headerList = rule(
  `an object of at most ${MAX_PUBLISHED_HEADERS} strings, which weigh at most ${MAX_PUBLISHED_HEADER_BYTES} bytes with their names`,
  (value) => {
    if (!isObject(value) || Symbol.iterator in value) return false;
    const headers = Object.entries(value as Record<string, string>);
    return (
      headers.length <= MAX_PUBLISHED_HEADERS &&
      headers.every(([name, text]) => name !== '' && isText(name) && isText(text)) &&
      headersWeight(headers) <= MAX_PUBLISHED_HEADER_BYTES
    );
  },
);

export const headersRule: Rule = (value, path) => {
  headerList(value, path);
  const reserved = Object.keys(value as object).find((name) => name.startsWith(RESERVED_PREFIX));
  if (reserved === undefined) return;
  const message = `${path} has ${quote(reserved)}, but names that begin with "${RESERVED_PREFIX}" are Millrace's own.`;
  throw new MillraceError('INVALID_OPTION', message);
};

/** Gives nothing for a publish that asks for neither. */
export function extrasOf(
  kind: NewEntry['kind'],
  headers: Readonly<Record<string, string>> | undefined,
  tombstone: boolean | undefined,
): RecordExtras | undefined {
  if (tombstone && kind !== 'complete')
    throw new MillraceError(
      'INVALID_OPTION',
      'A tombstone has no value, so send it with complete({ tombstone: true }).',
    );
  const list = headers === undefined ? [] : Object.entries(headers);
  if (list.length === 0) return tombstone ? { tombstone } : undefined;
  return tombstone ? { headers: list, tombstone } : { headers: list };
}

/** Refuses what the channel's provider would drop. */
export function assertWritable(
  channel: { readonly name: string; readonly writes: DurableProvider['writes'] },
  { headers, tombstone }: RecordExtras,
): void {
  const { writes } = channel;
  const missing = headers && !writes?.headers ? 'headers' : tombstone && !writes?.tombstones ? 'tombstones' : undefined;
  if (missing !== undefined)
    throw new MillraceError('NOT_SUPPORTED', `The provider "${channel.name}" cannot write ${missing}.`);
}
