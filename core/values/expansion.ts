// A copy fills in an array's holes, and repeats an object wherever it occurs, so a small value can have a copy that no
// heap holds. Whoever copies keeps a rough count, and has the value measured here once that count is high.
import { HEAP_BYTES } from '../heap.ts';
import { ADDRESS } from './context.ts';
import { MAX_DEPTH, Refusal, tooDeep } from './refusal.ts';
import { OBJECT_BYTES, SLOT_BYTES } from './survey.ts';

const MAX_COPY_BYTES = Math.floor(HEAP_BYTES / 4);
/** A value is not measured until its copy has taken about this much. */
export const UNMEASURED_BYTES: number = Math.min(16 * 2 ** 20, MAX_COPY_BYTES);
/** What an entry in a shape takes. */
export const SHAPE_BYTES = 128;
/** The shape of more than this would fit in no record, event or message. */
const MAX_ENCODED_HOLES = 2 ** 21;
/** Measuring a smaller object again costs less than remembering it. */
const REMEMBERED_BYTES = 4096;

/**
 * Throws `NOT_STORABLE` if the copy would take more than a quarter of the heap. It takes time in proportion to the
 * value, and not to the copy. A copy that is `encoded` repeats text too, and has a shape.
 */
export function checkExpansion(value: unknown, encoded: boolean, root: string): void {
  const known = new Map<object, number>();
  let total = 0;
  let holes = 0;

  function add(bytes: number): void {
    total += bytes;
    if (total <= MAX_COPY_BYTES && holes <= MAX_ENCODED_HOLES) return;
    const limit =
      total > MAX_COPY_BYTES
        ? `its copy would take more than ${MAX_COPY_BYTES} bytes, a quarter of the heap`
        : `its arrays have more than ${MAX_ENCODED_HOLES} holes`;
    const advice = 'An object counts each time it occurs, and an array by its length, so keep sparse ids in a Map';
    throw new Refusal(`is too large: ${limit}. ${advice}`).toError(root);
  }

  function visit(member: unknown, depth: number): void {
    if (typeof member !== 'object' || member === null) {
      if (encoded && typeof member === 'string') add(member.length);
      else if (encoded && (member === undefined || typeof member === 'bigint')) add(SHAPE_BYTES);
      return;
    }
    if (depth > MAX_DEPTH) throw tooDeep().toError(root);
    const before = total;
    const bytes = known.get(member);
    add(bytes ?? OBJECT_BYTES);
    if (bytes !== undefined) return;
    visitMembers(member, depth + 1);
    if (total - before >= REMEMBERED_BYTES) known.set(member, total - before);
  }

  function visitMembers(object: object, depth: number): void {
    if (Array.isArray(object)) {
      add(SLOT_BYTES * object.length);
      for (let index = 0; index < object.length; index++) {
        if (encoded && object[index] === undefined && !(index in object)) holes++;
        visit(object[index], depth);
      }
    } else if (ArrayBuffer.isView(object) || object instanceof ArrayBuffer) {
      // Bytes lie outside the heap, so they get four times the room.
      add(object.byteLength / 4);
    } else if (object instanceof Error) {
      // Its fields have a bound of their own.
      add(SHAPE_BYTES + String(object.stack).length);
    } else if (!(ADDRESS in object)) {
      const visitPair = (member: unknown, key: unknown): void => {
        add(SLOT_BYTES);
        visit(member, depth);
        if (key !== member) visit(key, depth);
      };
      if (object instanceof Map || object instanceof Set) object.forEach(visitPair);
      for (const field of Object.keys(object)) visitPair(Reflect.get(object, field), field);
    }
  }

  visit(value, 1);
}
