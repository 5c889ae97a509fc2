// Where things lie in the one LMDB database. docs/embedded-store.md gives the same as a table.
import { MillraceError } from '../../core/errors.ts';

/** The first byte of every value. */
export const VALUE_FORMAT = 1;
/** That of a log's description once its offsets have gaps, so that a release which would misread them refuses it. */
export const GAPPED_LOG_FORMAT = 2;

/** The first byte of every key. */
export const Space = {
  due: 'd',
  edge: 'e',
  id: 'i',
  log: 'l',
  logCount: 'n',
  owner: 'o',
  pack: 'p',
  record: 'r',
  streams: 's',
} as const;

export type Space = (typeof Space)[keyof typeof Space];

/** UTF-8 never holds this byte, so it sorts after every text that continues a prefix. */
const PAST_TEXT = Buffer.of(0xff);

export const pastPrefix = (prefix: Buffer): Buffer => Buffer.concat([prefix, PAST_TEXT]);

export const serviceKey = (space: Space, serviceId: string, name = ''): Buffer =>
  Buffer.from(`${space}${serviceId}\0${name}`);

export const PARTITION_KEY_BYTES = 7;

/** Names one partition of one log. */
export interface PartitionId {
  readonly log: number;
  readonly partition: number;
}

/** The numbers are big-endian doubles, which sort by their bytes as long as none is negative. */
export function partitionKey(space: Space, { log, partition }: PartitionId, ...numbers: number[]): Buffer {
  const key = Buffer.allocUnsafe(PARTITION_KEY_BYTES + 8 * numbers.length);
  key[0] = space.charCodeAt(0);
  key.writeUInt32BE(log, 1);
  key.writeUInt16BE(partition, 5);
  for (const [index, number] of numbers.entries()) key.writeDoubleBE(number, PARTITION_KEY_BYTES + 8 * index);
  return key;
}

export function checkValue(value: Buffer, newestFormat = VALUE_FORMAT): Buffer {
  const format = value.length > 0 ? (value[0] as number) : 0;
  if (format >= VALUE_FORMAT && format <= newestFormat) return value;
  throw format > VALUE_FORMAT
    ? new MillraceError('FORMAT_TOO_NEW', `A stored value is in format ${format}. Upgrade Millrace.`)
    : new MillraceError('CORRUPT_DATA', 'A stored value does not start with a format byte.');
}

/** A value of numbers, with `extraBytes` after them that the caller must fill. */
export function encodeNumbers(numbers: readonly number[], extraBytes = 0): Buffer {
  const value = Buffer.allocUnsafe(numbersBytes(numbers.length) + extraBytes);
  value[0] = VALUE_FORMAT;
  for (let index = 0; index < numbers.length; index++) value.writeDoubleBE(numbers[index] as number, 1 + 8 * index);
  return value;
}

export const numbersBytes = (count: number): number => 1 + 8 * count;

export const numberAt = (value: Buffer, index: number): number => value.readDoubleBE(1 + 8 * index);
