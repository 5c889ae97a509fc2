import { execFileSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { EntryCodec } from '../../../core/log/entry-codec.ts';
import { decodeValue, encodeValue } from '../../../core/values/codec.ts';
import { ClassRegistry, detachedValues } from '../../../core/values/context.ts';
import { copyValue } from '../../../core/values/copy.ts';
import { describeError } from '../../../core/values/error-details.ts';
import { coded } from '../support.ts';

class Declined extends Error {
  override name = 'Declined';
  cents = 5n;
  tried = new Set([new Date(0)]);
}
class Day extends Date {
  zone = { name: '\ud800', offset: undefined, bytes: Buffer.of(1) };
  override toJSON() {
    return 'a day';
  }
}
class Path extends Array {
  closed = true;
  toJSON() {
    return 'a path';
  }
}
class Counts extends Map {
  total = 3n;
}
class Tags extends Set {}
class Samples extends Float32Array {
  hertz = 50;
}
class Pattern extends RegExp {}
const listed = { Declined, Day, Path, Counts, Tags, Samples, Pattern };

function contextOf(classes) {
  const warnings = [];
  return { ...detachedValues, warnings, classes: new ClassRegistry(classes, (message) => warnings.push(message)) };
}

const throughEntry = (encoding) => (value, context) => {
  const codec = new EntryCodec(encoding, context);
  return codec.decode({ kind: 'item', ...codec.encode(value) });
};
const WAYS = [
  ['a state', (value, context) => decodeValue(encodeValue(value, context.classes, 'event'), context)],
  ['an argument', (value, context) => copyValue(value, context, 'event')],
  ['a binary event', throughEntry(undefined)],
  ['a JSON event', throughEntry('json')],
];

/** The class, the contents and every own property, hidden or not. */
function outline(value) {
  if (typeof value !== 'object' || value === null) return value;
  const contents = value instanceof Date ? value.getTime() : Symbol.iterator in value ? [...value].map(outline) : null;
  const own = Object.getOwnPropertyNames(value)
    .sort()
    .map((name) => [name, Object.keys(value).includes(name), outline(value[name])]);
  return [Object.getPrototypeOf(value).constructor.name, contents, own];
}

const doubled = (times, leaf) => Array.from({ length: times }).reduce((half) => [half, half], leaf);
const sparse = (length) => Object.assign([], { [length - 1]: 1 });

describe.for(WAYS)('%s', ([, roundTrip]) => {
  test.for([
    ['a listed error', new Declined('no', { cause: new Declined('deeper') })],
    [
      'a chain of causes',
      new Error('a', { cause: Object.assign(new TypeError('b', { cause: new Error('c') }), { n: 1n }) }),
    ],
    ['an error whose cause is no error', new URIError('no', { cause: { status: 503n } })],
    ['an error with a long message', new Error('x'.repeat(20_000))],
    ['an error with an odd field', Object.assign(new Error('no'), { constructor: 1n, '\ud800': 2 })],
    ['an AggregateError', new AggregateError([new TypeError('a'), 'b'], 'all')],
    ['a listed Date', new Day(50_000_000)],
    ['a listed Array', Path.from([1, 2])],
    ['a listed Array of special members', Path.from([1n, new Day(1)])],
    ['a listed Map', new Counts([['a', 3n]])],
    ['a listed Set', new Tags(['a'])],
    ['a listed typed array', Samples.of(1.5)],
    ['a Date with a field', Object.assign(new Date(5), { zone: 'UTC' })],
    ['a Map with a field', Object.assign(new Map([[1, 2]]), { limit: 9 })],
  ])('keeps %s whole, with no warning', ([, value]) => {
    const context = contextOf(listed);
    expect(outline(roundTrip({ value }, context).value)).toEqual(outline(value));
    expect(context.warnings).toEqual([]);
  });

  const circular = Object.assign(new Error('no'), { status: 400 });
  circular.request = { errors: [circular, circular] };

  test.for([
    ['an unlisted error', new Declined('no'), '"Declined" comes back as', (it) => it.cents === 5n],
    ['an unlisted Date', new Day(50_000_000), '"Day" comes back as', (it) => it.getTime() === 50_000_000],
    ['an unlisted Array', Path.from([1]), '"Path" comes back as', (it) => it[0] === 1],
    ['an unlisted typed array', Samples.of(1.5), '"Samples" comes back as', (it) => it[0] === 1.5],
    ['a listed RegExp', new Pattern('a'), 'built-in contents', (it) => it instanceof Pattern],
    ['a sparse array', sparse(3), 'holes', (it) => it[2] === 1],
    ['a circular error', circular, '"request"', (it) => it.status === 400],
    [
      'an error with a function',
      Object.assign(new Error('no'), { retry() {} }),
      '"retry"',
      (it) => it.message === 'no',
    ],
    [
      'an error with a huge field',
      Object.assign(new Error('no'), { all: doubled(60, 1), n: 1 }),
      '"all"',
      (it) => it.n,
    ],
  ])('accepts %s, and warns once of what is lost', ([, value, warning, isKept]) => {
    const context = contextOf({ Pattern });
    for (const _ of [1, 2]) expect(isKept(roundTrip(value, context))).toBeTruthy();
    expect(context.warnings).toEqual([expect.stringContaining(warning)]);
  });

  test.for([
    ['a huge sparse array', () => sparse(4e9)],
    ['shared arrays that double', () => doubled(60, 1)],
    ['shared members of a Map', () => new Map([[1, doubled(60, 'x')]])],
  ])('refuses %s before it fills the heap', ([, make]) => {
    expect(() => roundTrip({ inner: make() }, contextOf({}))).toThrow(coded('NOT_STORABLE', 'event is too large'));
  });
});

test('one long string that occurs a great many times is refused before it is encoded', () => {
  const value = Array(100_000).fill('x'.repeat(1e6));
  expect(() => encodeValue(value, new ClassRegistry(), 'state')).toThrow(coded('NOT_STORABLE', 'too large'));
});

test('an argument that is large in its own right is measured, and then copied', () => {
  const copy = copyValue([Array(2_200_000).fill(7)], detachedValues, 'arguments');
  expect([copy[0].length, copy[0].at(-1)]).toEqual([2_200_000, 7]);
});

test('a thrown error is described without the fields that would fill the heap', () => {
  const error = Object.assign(new Error('no'), { ids: sparse(1e8), all: doubled(60, 1), status: 400 });
  expect(Object.keys(describeError(error))).toEqual(['name', 'message', 'stack', 'status']);
});

test('a reader that does not list a subclass gets the built-in kind, and a warning', () => {
  const reader = contextOf({});
  const day = decodeValue(encodeValue(new Day(7), new ClassRegistry(listed), 'result'), reader);
  expect([Object.getPrototypeOf(day), day.getTime()]).toEqual([Date.prototype, 7]);
  expect(reader.warnings).toEqual([expect.stringContaining('"Day"')]);
});

test("a leading U+FEFF survives in values, names and messages without msgpackr's native part", () => {
  const codec = new URL('../../../dist/core/values/codec.js', import.meta.url);
  const program = `
    import { deepStrictEqual } from 'node:assert';
    import { pack, unpack, unpackAll, unpackPlain } from '${codec}';
    let checked = 0;
    for (const length of [0, 61, 62, 252, 253, 1015, 70000]) for (const marks of ['\\ufeff', '\\ufeff\\ufeff']) {
      const text = marks + 'x'.repeat(length);
      const value = [{ [text]: text }, 'y' + text];
      for (const read of [unpack, unpackPlain, (bytes) => unpackAll(bytes)[0]]) deepStrictEqual(read(pack(value)), value);
      deepStrictEqual(Buffer.from(unpack(pack([text, Buffer.from(text)]))[1]).toString(), text);
      checked++;
    }
    console.log(checked);`;
  const env = { ...process.env, MSGPACKR_NATIVE_ACCELERATION_DISABLED: 'true' };
  expect(String(execFileSync(process.execPath, ['--input-type=module', '-e', program], { env }))).toBe('14\n');
});
