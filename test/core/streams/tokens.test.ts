import fc from 'fast-check';
import { compareTokens, parseToken } from 'millrace';
import { expect, test } from 'vitest';
import { makeToken, readToken } from '../../../core/log/token.ts';
import { coded } from '../support.ts';

const seeded = { seed: 5, numRuns: 1000 };
const [tag, offset] = [fc.nat(2 ** 30 - 1), fc.oneof(fc.nat(40), fc.maxSafeNat())];
const parts = fc.record({ log: tag, stream: tag, partition: fc.nat(2 ** 15 - 1), offset }, { noNullPrototype: true });
const tokenOf = ({ log, stream, partition, offset }) => makeToken(log, stream, partition, offset);

test('a token is URL-safe, and gives back the place that it was made from', () => {
  fc.assert(
    fc.property(parts, (place) => {
      const token = tokenOf(place);
      expect(parseToken(encodeURIComponent(token))).toBe(token);
      expect(readToken(token)).toEqual(place);
    }),
    seeded,
  );
});

test('tokens of one stream compare as their offsets do', () => {
  fc.assert(
    fc.property(parts, offset, (place, other) => {
      const order = compareTokens(tokenOf(place), tokenOf({ ...place, offset: other }));
      expect(order).toBe(Math.sign(place.offset - other));
    }),
    seeded,
  );
});

test.for(['log', 'stream', 'partition'])('tokens that differ in their %s have no order', (field) => {
  const place = { log: 1, stream: 1, partition: 1, offset: 1 };
  expect(() => compareTokens(tokenOf(place), tokenOf({ ...place, [field]: 2 }))).toThrow(
    coded('INVALID_TOKEN', 'order'),
  );
});

test('a character that is changed, lost or added is noticed', () => {
  const character = fc.constantFrom('', ...'0123456789abcdefghijklmnopqrstuvwA \n');
  fc.assert(
    fc.property(parts, fc.nat(32), fc.nat(1), character, (place, at, removed, inserted) => {
      const token = tokenOf(place);
      const garbled = token.slice(0, at) + inserted + token.slice(at + removed);
      fc.pre(garbled !== token);
      expect(() => parseToken(garbled)).toThrow(coded('INVALID_TOKEN', 'garbled'));
    }),
    seeded,
  );
});

test('anything else is refused with a message of one short line', () => {
  fc.assert(
    fc.property(fc.oneof(fc.anything(), fc.string({ unit: 'binary-ascii', size: 'large' })), (value) => {
      expect(() => parseToken(value)).toThrow(/^INVALID_TOKEN: [^\n]{1,600}$/);
    }),
    seeded,
  );
});
