// An event is stored as its publisher's schema gave it, and may be delivered under another. A schema's output need not
// be input that it accepts, or leaves alone, so a stored item cannot simply be checked again.
import { isDeepStrictEqual } from 'node:util';
import { isObject } from '../options.ts';

/**
 * When events that a silo or a client published are checked against the subscriber's schema too.
 * `'auto'` does so as far as it is safe, and `'always'` treats them like other programs' records.
 */
export type Recheck = 'auto' | 'always' | 'never';

const isPlain = (value: unknown): value is Record<string, unknown> =>
  isObject(value) && Object.getPrototypeOf(value) === Object.prototype;

/** Deep equality that is quick for plain data. */
export function isUnchanged(before: unknown, after: unknown): boolean {
  if (typeof before !== 'object' || before === null) return Object.is(before, after);
  if (Array.isArray(before) && Array.isArray(after))
    return before.length === after.length && before.every((element, index) => isUnchanged(element, after[index]));
  if (!isPlain(before) || !isPlain(after)) return isDeepStrictEqual(before, after);
  let fields = 0;
  for (const name in before) {
    if (!(name in after) || !isUnchanged(before[name], after[name])) return false;
    fields++;
  }
  return fields === Object.keys(after).length;
}

/** Gives `stored` the fields that only `output` has, in place. No value that it has is changed. */
export function fillIn(stored: unknown, output: unknown): unknown {
  if (Array.isArray(stored) && Array.isArray(output) && stored.length === output.length) {
    for (const [index, element] of stored.entries()) fillIn(element, output[index]);
  } else if (isPlain(stored) && isPlain(output)) {
    // An output that lacks a field may be what a transform makes of a shape that it was never meant to see.
    if (Object.keys(stored).some((name) => !(name in output))) return stored;
    for (const name of Object.keys(output)) {
      if (name === '__proto__') continue;
      if (Object.hasOwn(stored, name)) fillIn(stored[name], output[name]);
      else if (output[name] !== undefined) stored[name] = output[name];
    }
  }
  return stored;
}
