import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { hashKey } from '../../../core/hashing.ts';
import { recordKeys } from '../../../core/storage/record-keys.ts';
import { keyText } from '../../../core/values/keys.ts';
import { coded } from '../support.ts';

const seeded = { seed: 4, numRuns: 500 };
const awkward = fc.string({
  unit: fc.constantFrom(...'aA1/#%",\\[]\0é😀', '%2f', 'e\u0301'),
  minLength: 1,
  maxLength: 4,
});

test('a number, a bigint and their text are one key, alone or in a tuple', () => {
  fc.assert(
    fc.property(fc.maxSafeInteger(), (n) => {
      expect([keyText(n), keyText(BigInt(n))]).toEqual([`${n}`, `${n}`]);
      expect(keyText([n, 'x'])).toBe(keyText([`${n}`, 'x']));
    }),
    seeded,
  );
  expect(keyText(-0)).toBe('0');
});

test("a tuple's text gives its parts back, and is its own canonical form", () => {
  fc.assert(
    fc.property(fc.array(awkward, { minLength: 1 }), (parts) => {
      expect(JSON.parse(keyText(parts))).toEqual(parts);
      expect(keyText(keyText(parts))).toBe(keyText(parts));
    }),
    seeded,
  );
});

test('different keys have different records, each under a name that any store takes', () => {
  const prefixes = ['', 'x'.repeat(198), `${'x'.repeat(99)}😀${'界'.repeat(3900)}`, '\0'.repeat(1000)];
  const keys = new Set(fc.sample(awkward, seeded).flatMap((key) => prefixes.map((prefix) => prefix + key)));
  const names = [...keys].map((key) => recordKeys.grain('t'.repeat(100), keyText(key)));
  expect(new Set(names).size).toBe(keys.size);
  expect(names.filter((name) => !name.isWellFormed() || name.includes('\0') || Buffer.byteLength(name) > 1024)).toEqual(
    [],
  );
});

test.for([
  ['', 'has 0'],
  ['x'.repeat(4097), 'has 4097'],
  ['\ud83d', 'surrogate'],
  [1.5, 'not 1.5'],
  [2 ** 53, 'not 9007199254740992'],
  [Number.NaN, 'not NaN'],
  [undefined, 'not undefined'],
  [null, 'not null'],
  [true, 'not this boolean'],
  [{ id: 1 }, 'not this object'],
  [[], 'not this array'],
  [['a', ['b']], 'not this array'],
  [['a', undefined], 'not undefined'],
])('bad key %# is refused with the reason', ([key, reason]) => {
  expect(() => keyText(key)).toThrow(coded('INVALID_KEY', reason));
});

describe('the hash of a key', () => {
  // What Utils.murmur2 of Kafka's Java client gives, before the partitioner clears the sign.
  test.for([
    ['a', -1563381124],
    ['ab', 316155434],
    ['abc', 479470107],
    ['abcd', -1323649548],
    ['21', -973932308],
    ['foobar', -790332482],
    ['boiler-1', 211249737],
    ['a-little-bit-long-string', -985981536],
    ['é', 186971271],
    ['abÿ', -206057255],
    ['界界', 1544087165],
    ['k😀', 1100738960],
    ['é'.repeat(4096), -254620959],
  ])("in case %# is that of Kafka's Java client", ([key, murmur2]) => {
    expect(hashKey(key)).toBe(murmur2 & 0x7fffffff);
  });
});
