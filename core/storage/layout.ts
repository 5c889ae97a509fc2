// The encoding of every record that a silo keeps. docs/storage-format.md describes it.
import { MillraceError, quote, wrapError } from '../errors.ts';
import type { StoredRecord } from '../ports/store.ts';
import { pack, unpack } from '../values/codec.ts';

/** A record has format 1 unless it holds something that release 0.1.0 would drop in silence. */
export const FORMAT_VERSION = 2;

/** A format byte, and then MessagePack. */
export function encodeRecord(data: unknown, format = 1): Uint8Array {
  // A small integer is its own MessagePack, so dropping the one-byte array header leaves exactly that, with no copy.
  return pack([format, data]).subarray(1);
}

export function decodeRecord<T>({ key, value }: StoredRecord): T {
  const version = value[0] ?? 0;
  if (version > FORMAT_VERSION) {
    throw new MillraceError(
      'FORMAT_TOO_NEW',
      `The record ${quote(key)} has format ${version}, and this release reads up to ${FORMAT_VERSION}. Upgrade Millrace.`,
    );
  }
  try {
    return unpack(value.subarray(1)) as T;
  } catch (error) {
    throw wrapError('CORRUPT_DATA', `The record ${quote(key)} cannot be decoded`, error);
  }
}
