import { MillraceError } from '../errors.ts';

export const MAX_KEY_LENGTH = 4096;

/** Names a grain or a stream. A UUID is a string. `42`, `42n` and `'42'` are the same key. */
export type Key = string | number | bigint | readonly (string | number | bigint)[];

/** The canonical text of a key. A tuple becomes the JSON array of its parts' texts, so that text names it too. */
export function keyText(key: Key): string {
  const text = Array.isArray(key) && key.length > 0 ? JSON.stringify(Array.from(key, partText)) : partText(key);
  if (text.length === 0 || text.length > MAX_KEY_LENGTH) {
    throw new MillraceError(
      'INVALID_KEY',
      `A key has 1 to ${MAX_KEY_LENGTH} characters, but this one has ${text.length}.`,
    );
  }
  return text;
}

function partText(part: unknown): string {
  if (typeof part === 'string') {
    if (part.isWellFormed()) return part;
    throw new MillraceError('INVALID_KEY', 'A key holds half of a surrogate pair, so it is not Unicode text.');
  }
  if (typeof part === 'bigint' || Number.isSafeInteger(part)) return String(part);
  const given =
    typeof part === 'number' || part == null ? String(part) : `this ${Array.isArray(part) ? 'array' : typeof part}`;
  throw new MillraceError(
    'INVALID_KEY',
    `A key is a string, a safe integer, a bigint or a flat tuple of them, not ${given}.`,
  );
}
