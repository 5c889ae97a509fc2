import { MillraceError } from 'millrace';
import { quote } from './problem.ts';

/** It never prints a value, which may be a secret. */
export function demand(holds: unknown, path: string, expected: string): asserts holds {
  if (!holds) throw new MillraceError('INVALID_OPTION', `${path} must be ${expected}.`);
}

export function demandFields(value: unknown, path: string, names: readonly string[]): void {
  demand(typeof value === 'object' && value !== null && !Array.isArray(value), path, 'an object');
  const unknown = Object.keys(value).find((name) => !names.includes(name));
  if (unknown === undefined) return;
  const message = `${path} has no option ${quote(unknown)}. The choices are ${names.join(', ')}.`;
  throw new MillraceError('INVALID_OPTION', message);
}

export const isListOf = (value: unknown, test: (text: string) => boolean): boolean =>
  Array.isArray(value) && value.every((item) => typeof item === 'string' && test(item));
