import fc from 'fast-check';
import { expect, test } from 'vitest';
import { unpack } from '../../../core/values/codec.ts';
import { quickPack } from '../../../core/values/quick-pack.ts';

test('whatever the quick encoder writes, msgpackr reads back the same, also after later values', () => {
  const values = fc.anything({
    withBigInt: true,
    withDate: true,
    withUnicodeString: true,
    stringUnit: 'binary',
    maxKeys: 20,
  });
  const written = fc
    .sample(values, { seed: 7, numRuns: 5000 })
    .map((value) => ({ value, bytes: quickPack(value, false, false) }))
    .filter(({ bytes }) => bytes !== undefined);

  expect(written.length).toBeGreaterThan(1000);
  for (const { value, bytes } of written) expect(unpack(bytes)).toStrictEqual(value);
});

test('it takes each size of number, text, list and object, up to its limit', () => {
  const numbers = [0, 127, 128, 65_535, 65_536, 2 ** 32 - 1, 2 ** 32, -1, 0.5, Number.NaN];
  const sized = [0, 15, 16, 31, 32, 300].flatMap((length) => [
    'a'.repeat(length),
    'é'.repeat(length),
    Array(length).fill(true),
    Object.fromEntries(Array.from({ length }, (_, index) => [`k${index}`, null])),
  ]);
  for (const value of [...numbers, ...sized]) expect(unpack(quickPack(value, false, false))).toStrictEqual(value);
  expect(quickPack(Array(5000).fill(1), false, false)).toBeUndefined();
});

test('it leaves to the general encoder what would not come back the same', () => {
  const odd = [-0, undefined, '\ud800', new Uint8Array(1), new Date(0), JSON.parse('{"__proto__":1}'), Array(1)];
  for (const value of odd) expect(quickPack({ value }, false, false)).toBeUndefined();
});
