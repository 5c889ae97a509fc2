import fc from 'fast-check';
import { expect, test } from 'vitest';
import { add, emptyTally, figuresOf } from '../../../apps/iot/statistics.ts';

function figures(values) {
  const tally = emptyTally(values[0]);
  for (const value of values) add(tally, value);
  return figuresOf(tally);
}

test('the mean agrees with exact arithmetic, at any magnitude', () => {
  const integers = fc.array(fc.maxSafeInteger(), { minLength: 1, maxLength: 200 });
  const property = fc.property(integers, fc.constantFrom(2 ** -900, 1, 2 ** 910, 2 ** 970), (all, scale) => {
    const values = all.map((value) => value * scale);
    const mean = (Number(all.reduce((sum, value) => sum + BigInt(value), 0n)) / all.length) * scale;
    const result = figures(values);
    expect(result).toMatchObject({ count: all.length, min: Math.min(...values), max: Math.max(...values) });
    expect(Math.abs(result.mean - mean)).toBeLessThanOrEqual(Math.abs(mean) * 2 ** -51);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('small values survive beside large ones, and the largest do not overflow', () => {
  expect(figures([1e100, 3, -1e100]).mean).toBe(1);
  expect(figures([Number.MAX_VALUE, Number.MAX_VALUE, 0, 0]).mean).toBe(Number.MAX_VALUE / 2);
  expect(figures([0.1, 0.1, 0.1]).mean).toBe(0.1);
});
