// The key of every record that a silo keeps. docs/storage-format.md describes them.
import { digest } from '../hashing.ts';

// Three UTF-8 bytes a character at most, which with the rest of a key stays within the Store port's 1,024 bytes.
const MAX_PART_LENGTH = 200;
// biome-ignore lint/suspicious/noControlCharactersInRegex: control characters are what it escapes
const RESERVED = /[\u0000-\u001f%/#]/g;

/** Users' text as one readable part of a key. A long one keeps its start and gains a digest of the whole. */
function part(text: string): string {
  if (text.length <= MAX_PART_LENGTH && text.search(RESERVED) < 0) return text;
  const escaped = text.replace(RESERVED, (char) => `%${char.charCodeAt(0).toString(16).padStart(2, '0')}`);
  return escaped.length <= MAX_PART_LENGTH ? escaped : `${escaped.slice(0, 100).toWellFormed()}#${digest([text], 32)}`;
}

export const recordKeys = {
  service: 'service',
  silo: (member: string): string => `silo/${member}`,
  provider: (provider: string): string => `provider/${provider}`,
  grains: (type: string): string => `grain/${type}/`,
  grain: (type: string, key: string): string => `grain/${type}/${part(key)}`,
  state: (type: string, key: string, name: string): string => `state/${type}/${part(key)}/${digest([name], 16)}`,
  implicit: (provider: string, id: string): string => `implicit/${provider}/${id}`,
  checkpoints: (provider: string): string => `checkpoint/${provider}/`,
  checkpoint: (provider: string, track: string, partition: number): string =>
    `checkpoint/${provider}/${track}/${partition}`,
  subscription: (provider: string, id: string): string => `subscription/${provider}/${id}`,
  named: (provider: string, namespace: string, key: string, name: string): string =>
    `named/${provider}/${digest([namespace, key, name], 32)}`,
  routes: (provider: string, track: string, partition: number): string => `routes/${provider}/${track}/${partition}/`,
  ends: 'ends',
  homes: 'homes',
  clock: 'clock',
  stamp: (store: string): string => `stamp/${store}`,
  settled: (id: string): string => `settled/${id}`,
  letter: (id: string): string => `letter/${id}`,
} as const;
