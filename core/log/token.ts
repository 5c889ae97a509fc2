import { MillraceError, quote } from '../errors.ts';
import { hashKey } from '../hashing.ts';
import type { StreamId } from '../ports/log.ts';

declare const brand: unique symbol;

/** An event's place in its stream: opaque, URL-safe text that stays valid across restarts and silos. */
export type Token = string & { readonly [brand]: 'Token' };

/** What a token says. `log` and `stream` are hashes, which tell a token of another log or stream from one's own. */
export interface TokenParts {
  readonly log: number;
  readonly stream: number;
  readonly partition: number;
  readonly offset: number;
}

// "m1", then fixed-width base-32 fields: log 6, stream 6, partition 3, offset 11, check 4.
const DIGITS = Array.from('0123456789abcdefghijklmnopqrstuv', (digit) => digit.charCodeAt(0));
const PATTERN = /^m1([0-9a-v]{6})([0-9a-v]{6})([0-9a-v]{3})([0-9a-v]{11})([0-9a-v]{4})$/;
const THIRTY_BITS = 2 ** 30;

const digit = (value: number, place: number): number => DIGITS[(value >>> (5 * place)) & 31] as number;

export const logTag = (incarnation: string): number => hashKey(incarnation) % THIRTY_BITS;

let lastNamespace = '';
let lastNamespaceHash = 0;

export function streamTag(stream: StreamId, keyHash: number = hashKey(stream.key)): number {
  if (stream.namespace !== lastNamespace) {
    lastNamespace = stream.namespace;
    lastNamespaceHash = hashKey(lastNamespace);
  }
  return (keyHash ^ Math.imul(lastNamespaceHash, 31)) & (THIRTY_BITS - 1);
}

function mix(state: number, value: number): number {
  const product = Math.imul(state ^ value, 0x9e3779b1);
  return product ^ (product >>> 15);
}

export function makeToken(log: number, stream: number, partition: number, offset: number): Token {
  const low = offset % THIRTY_BITS;
  const high = (offset - low) / THIRTY_BITS;
  const check = mix(mix(mix(mix(mix(1, log), stream), partition), high), low);
  // Every event gets a token, and one call builds a flat string several times faster than joining its fields.
  // biome-ignore format: a line for each field
  return String.fromCharCode(
    0x6d, 0x31,
    digit(log, 5), digit(log, 4), digit(log, 3), digit(log, 2), digit(log, 1), digit(log, 0),
    digit(stream, 5), digit(stream, 4), digit(stream, 3), digit(stream, 2), digit(stream, 1), digit(stream, 0),
    digit(partition, 2), digit(partition, 1), digit(partition, 0),
    digit(high, 4), digit(high, 3), digit(high, 2), digit(high, 1), digit(high, 0),
    digit(low, 5), digit(low, 4), digit(low, 3), digit(low, 2), digit(low, 1), digit(low, 0),
    digit(check, 3), digit(check, 2), digit(check, 1), digit(check, 0),
  ) as Token;
}

export function readToken(text: unknown): TokenParts {
  const fields = typeof text === 'string' ? PATTERN.exec(text) : null;
  const [log = 0, stream = 0, partition = 0, offset = 0] =
    fields?.slice(1).map((field) => Number.parseInt(field, 32)) ?? [];
  if (makeToken(log, stream, partition, offset) !== text) {
    const given = typeof text === 'string' ? quote(text) : `A value of type ${typeof text}`;
    throw new MillraceError('INVALID_TOKEN', `${given} is not a token, or has been garbled.`);
  }
  return { log, stream, partition, offset };
}

/** Reads a token from outside text, such as a URL. Throws `INVALID_TOKEN` if it is garbled. */
export function parseToken(text: string): Token {
  readToken(text);
  return text as Token;
}

/** Orders two tokens of one stream: negative if `left` is earlier, positive if it is later, and 0 if they are equal. */
export function compareTokens(left: Token, right: Token): number {
  const [a, b] = [readToken(left), readToken(right)];
  if (a.log !== b.log || a.stream !== b.stream) {
    throw new MillraceError('INVALID_TOKEN', 'The tokens are from different streams, so they have no order.');
  }
  if (a.partition !== b.partition) {
    throw new MillraceError(
      'INVALID_TOKEN',
      'The tokens are from different partitions of one stream, so they have no order.',
    );
  }
  return Math.sign(a.offset - b.offset);
}
