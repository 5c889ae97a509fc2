import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { MillraceError } from 'millrace';
import { describe, expect, test } from 'vitest';
import { EntryCodec } from '../../../core/log/entry-codec.ts';
import { decodeValue, encodeValue } from '../../../core/values/codec.ts';
import { ClassRegistry, detachedValues } from '../../../core/values/context.ts';
import { copyValue } from '../../../core/values/copy.ts';
import { coded } from '../support.ts';

class Point {}
const context = { ...detachedValues, classes: new ClassRegistry({ point: Point }) };
const seeded = { seed: 6, numRuns: 1500 };

const throughEntry = (encoding) => (value) => {
  const codec = new EntryCodec(encoding, context);
  return codec.decode({ kind: 'item', ...codec.encode(value) });
};
const WAYS = [
  ['a state', (value) => decodeValue(encodeValue(value, context.classes, 'event'), context)],
  ['an argument', (value) => copyValue(value, context, 'event')],
  ['a binary event', throughEntry(undefined)],
  ['a JSON event', throughEntry('json')],
];

const units = fc.constantFrom(...'a"\\\0\n\u2028\ufeff\ufffdé😀', '\ud83d', '\ude00', 'x'.repeat(70));
const text = fc.oneof(fc.string({ unit: units, maxLength: 5 }), fc.string({ unit: 'binary' }));
const names = ['__proto__', '__proto_', 'constructor', 'prototype', 'toJSON', 'toString', 'hasOwnProperty', 'then'];
const field = fc.oneof(text, fc.constantFrom(...names, 'length', '', '0', '1', '-1', '$date', 'a.b'));

const { value } = fc.letrec((tie) => {
  const entries = fc.array(fc.tuple(field, tie('value')), { maxLength: 4 });
  const object = (prototype) => entries.map((pairs) => Object.setPrototypeOf(Object.fromEntries(pairs), prototype));
  return {
    value: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(
        text,
        fc.constantFrom(null, undefined, true, -0, Number.NaN, Number.NEGATIVE_INFINITY, 2 ** 32, -(2 ** 31) - 1),
        fc.double(),
        fc.maxSafeInteger(),
        fc.bigInt(),
        fc.date({ noInvalidDate: true }),
        fc.uint8Array().map((bytes) => Buffer.from(bytes)),
        fc.uint8Array().map((bytes) => bytes.buffer),
        fc.int16Array({ minLength: 1 }).map((numbers) => numbers.subarray(1)),
        fc.float64Array(),
        fc.bigInt64Array(),
      ),
      fc.array(tie('value'), { maxLength: 4 }),
      object(Object.prototype),
      object(Object.prototype),
      object(null),
      object(Point.prototype),
      entries.map((pairs) => new Map(pairs.map((pair, index) => (index % 2 ? pair : pair.toReversed())))),
      fc.array(tie('value'), { maxLength: 4 }).map((members) => new Set(members)),
    ),
  };
});

/** The value as plain arrays, since the usual comparisons trust fields such as `constructor`. */
function outline(given, objects = new Set()) {
  if (typeof given !== 'object' || given === null) return given;
  objects.add(given);
  const kinds = [null, Object, Array, Point, Date, Map, Set, Buffer, ArrayBuffer, Int16Array, Float64Array];
  const kind = kinds.findIndex((type) => Object.getPrototypeOf(given) === (type?.prototype ?? null));
  if (given instanceof Date) return [kind, given.getTime()];
  if (given instanceof ArrayBuffer) return [kind, ...new Uint8Array(given)];
  const members = Symbol.iterator in given ? [...given] : Object.entries(given).sort(([a], [b]) => (a < b ? -1 : 1));
  return [kind, ...members.map((member) => outline(member, objects))];
}

const nested = (depth) => (depth === 0 ? 'leaf' : { inner: nested(depth - 1) });

describe.for(WAYS)('%s', ([, roundTrip]) => {
  test('comes back equal, shares nothing with the original, and leaves it as it was', () => {
    fc.assert(
      fc.property(value, (original) => {
        const [originals, copies] = [new Set(), new Set()];
        const before = outline(original, originals);
        expect(isDeepStrictEqual(outline(roundTrip(original), copies), before)).toBe(true);
        expect(isDeepStrictEqual(outline(original), before)).toBe(true);
        expect([...copies].some((object) => originals.has(object))).toBe(false);
      }),
      seeded,
    );
  });

  test('keeps an invalid Date and an Error, and turns a hole into undefined', () => {
    const error = Object.assign(new TypeError('bad', { cause: new Error('worse') }), { status: 400 });
    const [date, copy, holes] = roundTrip([new Date(Number.NaN), error, Array(1)]);
    expect(date.getTime()).toBeNaN();
    expect(copy).toBeInstanceOf(TypeError);
    expect(copy).toMatchObject({ message: 'bad', status: 400, stack: error.stack, cause: { message: 'worse' } });
    expect(holes).toStrictEqual([undefined]);
  });

  test('may nest 100 deep, and no deeper or in a circle', () => {
    expect(roundTrip(nested(100))).toEqual(nested(100));
    const circle = { members: new Set() };
    circle.members.add(circle);
    for (const bad of [nested(101), circle]) expect(() => roundTrip(bad)).toThrow(coded('NOT_STORABLE', '100 deep'));
  });

  test.for([
    [{ 'a b': [1, () => {}] }, 'event["a b"][1] is a function'],
    [new Map([[7, new WeakMap()]]), 'event[7] is a WeakMap'],
    [{ set: new (class Tags extends Set {})() }, 'event.set is a Tags'],
    [new (class Child extends Point {})(), 'event is a Child'],
  ])('is refused with the path of unstorable part %#', ([bad, message]) => {
    expect(() => roundTrip(bad)).toThrow(coded('NOT_STORABLE', message));
  });
});

test('plain data is written as the JSON that any other program would write', () => {
  const item = { device: 'é', values: [1, 2.5, null], nested: { on: true } };
  const { payload, types } = new EntryCodec('json', context).encode(item);
  expect([Buffer.from(payload).toString(), types]).toEqual([JSON.stringify(item), undefined]);
});

test('type information from a broker, whatever it says, gives a value or an error and pollutes nothing', () => {
  const kind = fc.constantFrom('map', 'set', 'entries', 'bare', 'error', 'date', 'Buffer', 'class point', 'Function');
  const { shape } = fc.letrec((tie) => ({
    shape: fc.oneof({ maxDepth: 3 }, fc.tuple(kind), fc.tuple(kind, tie('shape')), fc.dictionary(field, tie('shape'))),
  }));
  const builtIns = () => [Object, Object.prototype, Array.prototype].map((it) => Object.getOwnPropertyDescriptors(it));
  const [before, codec] = [builtIns(), new EntryCodec('json', context)];
  const outcomes = fc.sample(fc.tuple(fc.json(), shape), { ...seeded, numRuns: 300 }).map(([json, types]) => {
    try {
      codec.decode({ kind: 'item', payload: Buffer.from(json), types: JSON.stringify(types), foreign: true });
      return 'a value';
    } catch (error) {
      return error instanceof MillraceError ? 'a coded error' : error;
    }
  });
  expect(new Set(outcomes)).toEqual(new Set(['a value', 'a coded error']));
  expect(isDeepStrictEqual(builtIns(), before)).toBe(true);
});
