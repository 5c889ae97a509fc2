import type { Binary } from 'mongodb';
import { MillraceError } from '../../core/errors.ts';

/** The version of the documents' layout. Every document states its own. */
export const FORMAT = 1;
/** A pack with no entries, which a release that reads only format 1 would take for a damaged one. */
export const GAP_FORMAT = 2;

export const isNewer = (format: unknown): boolean => Number.isSafeInteger(format) && (format as number) > FORMAT;

export function checkFormat(format: unknown, what: string): void {
  if (format === FORMAT) return;
  if (!isNewer(format)) throw damaged(what);
  throw new MillraceError(
    'FORMAT_TOO_NEW',
    `${what} in MongoDB has format ${format}, and this version of Millrace reads format ${FORMAT}. Upgrade Millrace.`,
  );
}

/** Whether each is a whole number from 0 up, as all the numbers in our documents are. */
export const areCounts = (...values: unknown[]): boolean =>
  values.every((value) => Number.isSafeInteger(value) && (value as number) >= 0);

/** The bytes of a field, or nothing if it is not binary. */
export function bytesOf(field: unknown): Buffer | undefined {
  if (typeof (field as Binary | undefined)?.value !== 'function') return undefined;
  const { buffer, byteOffset, length } = (field as Binary).value();
  return Buffer.from(buffer, byteOffset, length);
}

export const damaged = (what: string, cause?: unknown): MillraceError =>
  new MillraceError('CORRUPT_DATA', `${what} in MongoDB is damaged. Restore that document.`, { cause });
