import { existsSync } from 'node:fs';
import { threadId } from 'node:worker_threads';

export const echo = (input) => input;
export const square = async (n) => n * n;
export const thread = () => threadId;
export const bytes = (length) => new Uint8Array(length);
export const uncopyable = () => () => {};
export const exit = () => process.exit(3);

export function fail(message) {
  throw new RangeError(message);
}

/** Keeps its thread busy until the file exists. */
export function spinUntil(path) {
  while (!existsSync(path));
  return threadId;
}

export function hoard() {
  const all = [];
  for (;;) all.push(new Array(100_000).fill(all.length));
}
