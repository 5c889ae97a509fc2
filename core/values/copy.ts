import { decodeValue, encodeValue } from './codec.ts';
import type { ValueContext } from './context.ts';
import { MAX_DEPTH } from './lower.ts';

const NOT_PLAIN = Symbol('not plain');

/**
 * A deep copy that shares nothing with `value`. It accepts exactly what can be stored, so a program that works on
 * one silo works across several. Plain data, the common case, is copied directly, many times faster than encoding it.
 */
export function copyValue<T>(value: T, context: ValueContext, root: string): T {
  const copy = copyPlain(value, 0);
  return (copy === NOT_PLAIN ? decodeValue(encodeValue(value, context.classes, root), context) : copy) as T;
}

function copyPlain(value: unknown, depth: number): unknown {
  if (typeof value !== 'object') return typeof value === 'function' || typeof value === 'symbol' ? NOT_PLAIN : value;
  if (value === null) return null;
  if (depth >= MAX_DEPTH) return NOT_PLAIN;

  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) {
    const copy: Record<string, unknown> = { ...value };
    for (const field in copy) {
      const member = copy[field];
      if (typeof member === 'number' || typeof member === 'string') continue;
      const copied = copyPlain(member, depth + 1);
      if (copied === NOT_PLAIN) return NOT_PLAIN;
      copy[field] = copied;
    }
    return copy;
  }
  if (Array.isArray(value)) {
    // An array that is pushed to reserves room for seventeen, and most lists of arguments have one.
    const copy = new Array<unknown>(value.length);
    for (let index = 0; index < value.length; index++) {
      const copied = copyPlain(value[index], depth + 1);
      if (copied === NOT_PLAIN) return NOT_PLAIN;
      copy[index] = copied;
    }
    return copy;
  }
  return prototype === Date.prototype ? new Date((value as Date).getTime()) : NOT_PLAIN;
}
