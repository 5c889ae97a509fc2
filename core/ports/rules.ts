// The option rules that every provider shares.
import { anything, bound, identifier, isObject, type Rule, rule, shape } from '../options.ts';
import type { Retention } from './log.ts';

const choice = rule('match(query) or { name, data }', (value) => isObject(value) && 'name' in value);
const choiceFields = shape({ name: identifier, data: anything }, ['name']);

export const filterChoice: Rule = (value, path) => {
  choice(value, path);
  choiceFields(value, path);
};

export const retention: Rule = shape({ maxAgeMs: bound, maxBytes: bound });

export const firstStart: Rule = rule(
  "'earliest', 'latest' or a Date",
  (value) => value === 'earliest' || value === 'latest' || (value instanceof Date && !Number.isNaN(value.getTime())),
);

export const DEFAULT_PARTITIONS = 8;
export const MAX_PARTITIONS = 1024;

export function withDefaultRetention(given: Retention = {}): Required<Retention> {
  return { maxAgeMs: given.maxAgeMs ?? 7 * 24 * 3_600_000, maxBytes: given.maxBytes ?? 16 * 2 ** 30 };
}
