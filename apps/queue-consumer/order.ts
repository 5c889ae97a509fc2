import { z } from 'zod';
import { AMOUNT_RULE, decimalOf, formatAmount, parseAmount } from './money.ts';

/** ISO 4217's code for "no currency". */
export const NO_CURRENCY = 'XXX';

export interface Order {
  readonly amount: bigint;
  readonly currency: string;
}

/** Where an order's figures are, and which orders are acceptable. */
export interface OrderRules {
  readonly amountField: string;
  readonly currencyField: string;
  readonly minAmount: bigint;
  readonly maxAmount: bigint | undefined;
}

const member = (value: unknown, name: string): unknown =>
  typeof value === 'object' && value !== null && Object.hasOwn(value, name) ? Reflect.get(value, name) : undefined;

const fieldOf = (body: unknown, path: string): unknown => member(body, path) ?? path.split('.').reduce(member, body);

/** The amount, or what is wrong with it. */
function amountOf(value: unknown, { minAmount, maxAmount }: OrderRules): bigint | string {
  if (value === undefined || value === null) return 'is missing';
  const text = typeof value === 'number' ? decimalOf(value) : value;
  if (text === undefined) return 'has more than 15 digits, which a JSON number cannot carry exactly: send it as text';
  const amount = typeof text === 'string' ? parseAmount(text) : undefined;
  if (amount === undefined) return `must be ${AMOUNT_RULE}`;
  if (amount < minAmount) return `${formatAmount(amount)} is below --min-amount ${formatAmount(minAmount)}`;
  if (maxAmount !== undefined && amount > maxAmount) {
    return `${formatAmount(amount)} is above --max-amount ${formatAmount(maxAmount)}`;
  }
  return amount;
}

function currencyOf(value: unknown): string | undefined {
  const code = value ?? NO_CURRENCY;
  return typeof code === 'string' && /^[a-z]{3}$/i.test(code) ? code.toUpperCase() : undefined;
}

/** Turns a producer's JSON into an order. What fails it becomes a dead letter, and a replay meets it afresh. */
export function orderSchema(rules: OrderRules) {
  return z.unknown().transform((body, context): Order => {
    const refuse = (field: string, message: string): never => {
      context.addIssue({ code: 'custom', path: [field], message });
      return z.NEVER;
    };
    const amount = amountOf(fieldOf(body, rules.amountField), rules);
    const currency = currencyOf(fieldOf(body, rules.currencyField));
    if (typeof amount === 'string') return refuse(rules.amountField, amount);
    if (currency === undefined) return refuse(rules.currencyField, 'must be a code of three letters, such as EUR');
    return { amount, currency };
  });
}
