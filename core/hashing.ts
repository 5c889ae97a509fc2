import { hash, randomBytes } from 'node:crypto';

const MULTIPLIER = 0x5bd1e995;

/** Kafka's Java clients' hash of a key: the positive murmur2 of its UTF-8 bytes. It picks partitions and shards. */
export function hashKey(key: string): number {
  // An ASCII key is its own bytes, and reading those in place is several times faster than encoding them.
  for (let index = 0; index < key.length; index++) {
    if (key.charCodeAt(index) >= 0x80) return murmur2(Buffer.from(key).toString('latin1'));
  }
  return murmur2(key);
}

/** Each character of `bytes` is one byte. */
function murmur2(bytes: string): number {
  const { length } = bytes;
  const whole = length & ~3;
  let state = 0x9747b28c ^ length;
  for (let index = 0; index < whole; index += 4) {
    const low = bytes.charCodeAt(index) | (bytes.charCodeAt(index + 1) << 8);
    let word = Math.imul(low | (bytes.charCodeAt(index + 2) << 16) | (bytes.charCodeAt(index + 3) << 24), MULTIPLIER);
    word = Math.imul(word ^ (word >>> 24), MULTIPLIER);
    state = Math.imul(state, MULTIPLIER) ^ word;
  }
  for (let index = whole; index < length; index++) state ^= bytes.charCodeAt(index) << (8 * (index - whole));
  if (length > whole) state = Math.imul(state, MULTIPLIER);
  state = Math.imul(state ^ (state >>> 13), MULTIPLIER);
  return (state ^ (state >>> 15)) & 0x7fffffff;
}

/** A URL-safe digest of some parts, at six bits a character. */
export function digest(parts: readonly (string | number)[], length: number): string {
  return hash('sha256', JSON.stringify(parts), 'base64url').slice(0, length);
}

const processPrefix = randomBytes(9).toString('base64url');
let counter = 0;

/** An id that no other process or call gives out. Those of one process are neighbours in an index. */
export function uniqueId(): string {
  return processPrefix + (counter++).toString(36);
}
