import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseCommand } from '../../../apps/queue-consumer/command-line.ts';
import { formatAmount, parseAmount } from '../../../apps/queue-consumer/money.ts';
import { orderSchema } from '../../../apps/queue-consumer/order.ts';

const KAFKA = ['--kafka', '127.0.0.1:9092', '--topic', 'orders'];

/** Gives what the flags make of an order's JSON: its amount and currency, or its problem. */
function judge(...flags) {
  const schema = orderSchema(parseCommand([...KAFKA, ...flags], {}).rules);
  return (json) => {
    const { data, error } = schema.safeParse(JSON.parse(json));
    return data
      ? `${formatAmount(data.amount)} ${data.currency}`
      : `${error.issues[0].path} ${error.issues[0].message}`;
  };
}

test.each([
  ['{"amount": 19.99, "currency": "eur"}', '19.99 EUR'],
  ['{"amount": 0}', '0.00 XXX'],
  ['{"amount": 1e3, "currency": null}', '1000.00 XXX'],
  ['{"amount": 0.00000001}', '0.00000001 XXX'],
  ['{"amount": "1.125000000000000000"}', '1.125 XXX'],
  ['{"amount": "999999999999999999.99999999"}', '999999999999999999.99999999 XXX'],
  ['{"amount": 9007199254740993}', 'amount has more than 15 digits'],
  ['{"amount": 0.30000000000000004}', 'amount has more than 15 digits'],
  ['{"amount": 1e-9}', 'amount must be a decimal'],
  ['{"amount": 1e999}', 'amount must be a decimal'],
  ['{"amount": "1,000.50"}', 'amount must be a decimal'],
  ['{"amount": ""}', 'amount must be a decimal'],
  ['{"amount": [5]}', 'amount must be a decimal'],
  ['{"amount": -0.01}', 'amount -0.01 is below --min-amount 0.00'],
  ['{"amount": 1, "currency": "euro"}', 'currency must be a code of three letters'],
  ['{}', 'amount is missing'],
  ['null', 'amount is missing'],
])('%s is judged: %s', (json, verdict) => {
  expect(judge()(json).slice(0, verdict.length)).toBe(verdict);
});

test('the limits are inclusive, and fields may be nested', () => {
  const verdict = judge('--max-amount', '100', '--min-amount=-5', '--amount-field=sum.net', '--currency-field=sum.in');
  const of = (net) => verdict(JSON.stringify({ sum: { net, in: 'USD' } }));
  expect([of(100), of(-5)]).toEqual(['100.00 USD', '-5.00 USD']);
  expect(of('100.00000001')).toBe('sum.net 100.00000001 is above --max-amount 100.00');
});

test('a JSON number of up to 15 digits is taken exactly as it was written', () => {
  const verdict = judge('--min-amount=-999999999999999');
  const digits = fc.bigInt({ min: 1n - 10n ** 15n, max: 10n ** 15n - 1n });
  const isExact = (units, decimals) => {
    const [amount] = verdict(`{"amount": ${units}e-${decimals}}`).split(' ');
    expect(parseAmount(amount)).toBe(units * 10n ** BigInt(8 - decimals));
  };
  fc.assert(fc.property(digits, fc.integer({ min: 0, max: 8 }), isExact), { seed: 1, numRuns: 2000 });
});

test.each([
  [[], 'Name a source'],
  [['--kafka', '127.0.0.1:9092'], '--kafka needs --topic'],
  [['--azure-queue', 'secret'], 'needs --queue'],
  [['--azure-queue', 'secret', '--queue', 'orders', '--record-key'], '--record-key needs --kafka'],
  [['--azure-queue', 'secret', '--queue', 'orders', '--visibility-seconds', '0'], 'must be 1 to 604800'],
  [['folow', ...KAFKA], 'There is no command "folow"'],
  [['replay', ...KAFKA], 'replay needs either ids'],
  [['discard', 'id', '--all', ...KAFKA], 'discard needs either ids'],
  [['totals', '--all', ...KAFKA], 'Only replay and discard'],
  [[...KAFKA, '--max-amount', '1e3'], '--max-amount must be a decimal'],
  [[...KAFKA, '--max-amount', '1', '--min-amount', '2'], '--max-amount is below --min-amount'],
  [[...KAFKA, '--data-dir', ''], '--data-dir needs a value'],
  [[...KAFKA, '--data-dir', 'here', '--mongodb', 'mongodb://127.0.0.1'], '--data-dir has no use'],
  [[...KAFKA, '--maximum', '1'], "Unknown option '--maximum'"],
])('%j is wrong usage: %s', (args, cause) => {
  expect(() => parseCommand(args, {})).toThrow(cause);
});
