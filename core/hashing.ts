import { hash, randomBytes } from 'node:crypto';

const MULTIPLIER = 0x5bd1e995;
let scratch = Buffer.allocUnsafeSlow(256);

/** Kafka's Java clients' hash of a key: the positive murmur2 of its UTF-8 bytes. It picks partitions and shards. */
export function hashKey(key: string): number {
  if (key.length * 3 > scratch.length) scratch = Buffer.allocUnsafeSlow(key.length * 3);
  const bytes = scratch;
  // Copying ASCII by hand is several times faster than a call into Buffer for a short key.
  let length = 0;
  while (length < key.length && key.charCodeAt(length) < 0x80) bytes[length] = key.charCodeAt(length++);
  if (length < key.length) length = bytes.write(key);

  let state = 0x9747b28c ^ length;
  const whole = length & ~3;
  for (let index = 0; index < whole; index += 4) {
    let word = Math.imul(bytes.readInt32LE(index), MULTIPLIER);
    word = Math.imul(word ^ (word >>> 24), MULTIPLIER);
    state = Math.imul(state, MULTIPLIER) ^ word;
  }
  if (length > whole) state = Math.imul(state ^ bytes.readUIntLE(whole, length - whole), MULTIPLIER);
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
