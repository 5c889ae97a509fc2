import { MillraceError } from 'millrace';
import { quoted } from '../shared/terminal.ts';

/** What an option must be, in words, and the test of it. */
export type Expectation = readonly [expected: string, test: (value: unknown) => boolean];

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const anObject: Expectation = ['an object', isObject];
export const aList: Expectation = ['an array', Array.isArray];
export const aLimit: Expectation = ['a positive number or Infinity', (value) => typeof value === 'number' && value > 0];
export const aDelay: Expectation = [
  'an integer from 1 to 2147483647',
  (value) => Number.isInteger(value) && Number(value) >= 1 && Number(value) < 2 ** 31,
];
export const having = (what: string, method: string): Expectation => [
  what,
  (value) => isObject(value) && typeof value[method] === 'function',
];

export function refuse(message: string): never {
  throw new MillraceError('INVALID_OPTION', message);
}

export function checkOptions(
  path: string,
  options: unknown,
  expectations: Readonly<Record<string, Expectation>>,
  required: readonly string[] = [],
): void {
  if (!isObject(options)) refuse(`${path} must be an object.`);
  for (const [name, value] of Object.entries(options)) {
    const [expected, test] =
      (Object.hasOwn(expectations, name) ? expectations[name] : undefined) ??
      refuse(`${path} has no option ${quoted(name)}. The choices are ${Object.keys(expectations).join(', ')}.`);
    if (value !== undefined && !test(value)) refuse(`${path}.${name} must be ${expected}.`);
  }
  for (const name of required) if (options[name] === undefined) refuse(`${path}.${name} is required.`);
}

export function checkSilo(silo: unknown, path: string): void {
  if (!isObject(silo) || typeof silo.status !== 'function') refuse(`${path} must be a silo.`);
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));
