import { decodeValue, encodeValue } from './codec.ts';
import type { ValueContext } from './context.ts';
import { checkExpansion, UNMEASURED_BYTES } from './expansion.ts';
import { Loss } from './losses.ts';
import { MAX_DEPTH } from './refusal.ts';
import { OBJECT_BYTES, SLOT_BYTES } from './survey.ts';

const NOT_PLAIN = Symbol('not plain');

/** What the copy under way may still take. Below zero it gives up, and starts again once the value is measured. */
let roomBytes = 0;
let filledHoles = false;

/**
 * A deep copy that shares nothing with `value`. It accepts exactly what can be stored, so a program that works on
 * one silo works across several. Plain data, the common case, is copied directly, many times faster than encoding it.
 */
export function copyValue<T>(value: T, context: ValueContext, root: string): T {
  if (typeof value === 'number' || typeof value === 'string') return value;
  // A getter in the value may itself copy.
  const outerRoomBytes = roomBytes;
  roomBytes = UNMEASURED_BYTES;
  let copy = copyPlain(value, 0);
  if (copy === NOT_PLAIN && roomBytes < 0) {
    checkExpansion(value, false, root);
    roomBytes = Number.POSITIVE_INFINITY;
    copy = copyPlain(value, 0);
  }
  roomBytes = outerRoomBytes;
  if (filledHoles) context.classes.warnOnce(Loss.holes);
  filledHoles = false;
  return (copy === NOT_PLAIN ? decodeValue(encodeValue(value, context.classes, root), context) : copy) as T;
}

function copyPlain(value: unknown, depth: number): unknown {
  if (typeof value !== 'object') return typeof value === 'function' || typeof value === 'symbol' ? NOT_PLAIN : value;
  if (value === null) return null;
  roomBytes -= OBJECT_BYTES;
  if (depth >= MAX_DEPTH || roomBytes < 0) return NOT_PLAIN;

  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) {
    const copy: Record<string, unknown> = { ...value };
    for (const field in copy) {
      const member = copy[field];
      roomBytes -= SLOT_BYTES;
      if (typeof member === 'number' || typeof member === 'string') continue;
      const copied = copyPlain(member, depth + 1);
      if (copied === NOT_PLAIN) return NOT_PLAIN;
      copy[field] = copied;
    }
    return copy;
  }
  if (Array.isArray(value)) {
    roomBytes -= SLOT_BYTES * value.length;
    // Every realm's `Array.prototype` is itself an array, and no subclass's is.
    if (roomBytes < 0 || (prototype !== Array.prototype && !Array.isArray(prototype))) return NOT_PLAIN;
    // An array that is pushed to reserves room for seventeen, and most lists of arguments have one.
    const copy = new Array<unknown>(value.length);
    for (let index = 0; index < value.length; index++) {
      const copied = copyPlain(value[index], depth + 1);
      if (copied === NOT_PLAIN) return NOT_PLAIN;
      if (copied === undefined && !(index in value)) filledHoles = true;
      copy[index] = copied;
    }
    return copy;
  }
  if (prototype !== Date.prototype) return NOT_PLAIN;
  for (const _ in value) return NOT_PLAIN;
  return new Date((value as Date).getTime());
}
