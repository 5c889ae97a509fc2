import { MillraceError } from '../../core/errors.ts';

/** The version of the documents' layout. Every document states its own. */
export const FORMAT = 1;

export function checkFormat(format: unknown, what: string): void {
  if (format === FORMAT) return;
  if (typeof format !== 'number' || format < FORMAT) {
    throw new MillraceError('CORRUPT_DATA', `${what} in MongoDB was not written by Millrace.`);
  }
  throw new MillraceError(
    'FORMAT_TOO_NEW',
    `${what} in MongoDB has format ${format}, and this version of Millrace reads format ${FORMAT}. Upgrade Millrace.`,
  );
}
