import { MillraceError } from 'millrace';
import { quoted } from '../shared/terminal.ts';

/** It never prints a value, which may be a secret. */
export function demand(holds: unknown, path: string, expected: string): asserts holds {
  if (!holds) throw new MillraceError('INVALID_OPTION', `${path} must be ${expected}.`);
}

/** A Map, a Set or a promise keeps nothing in fields, and would pass for an object that sets nothing. */
export const hasFields = (value: unknown): value is object =>
  Object.prototype.toString.call(value) === '[object Object]';

export function demandFields(value: unknown, path: string, names: readonly string[]): void {
  demand(hasFields(value), path, 'an object');
  const unknown = Object.keys(value).find((name) => !names.includes(name));
  if (unknown === undefined) return;
  const message = `${path} has no option ${quoted(unknown)}. The choices are ${names.join(', ')}.`;
  throw new MillraceError('INVALID_OPTION', message);
}

export const isListOf = (value: unknown, test: (text: string) => boolean): boolean =>
  Array.isArray(value) && value.every((item) => typeof item === 'string' && test(item));
