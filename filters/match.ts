import { createRequire } from 'node:module';
import type { FilterChoice, FilterEquality, IStreamFilter } from '../core/ports/filter.ts';
import { checkQuery, type Query } from './query.ts';

interface CompiledQuery {
  readonly test: (item: unknown) => boolean;
  readonly equality: FilterEquality | undefined;
}

const require = createRequire(import.meta.url);

/** Chooses the built-in filter, which passes the items that fit a MongoDB-style query. It is checked at subscribe. */
export function match(query: Query): FilterChoice {
  return { name: 'match', data: query };
}

export const matchFilter: IStreamFilter<CompiledQuery> = {
  compile(data) {
    const query = checkQuery(data);
    const sift: (query: Query) => (item: unknown) => boolean = require('sift').default;
    return { test: sift(query), equality: equalityOf(query) };
  },
  shouldDeliver: (_stream, item, { test }) => test(item),
  equality: (compiled) => compiled.equality,
};

const isScalar = (value: unknown): value is string | number | boolean =>
  ['string', 'number', 'boolean'].includes(typeof value);

/** Of the equalities that the whole query depends on, text is the likeliest to tell subscribers apart, and a flag the least. */
function equalityOf(query: Query): FilterEquality | undefined {
  const rank = ({ values }: FilterEquality): number => ['string', 'number', 'boolean'].indexOf(typeof values[0]);
  return equalities(query).sort((left, right) => rank(left) - rank(right))[0];
}

function equalities(query: Query): FilterEquality[] {
  return Object.entries(query).flatMap(([field, condition]) => {
    if (field === '$and') return (condition as Query[]).flatMap(equalities);
    if (field.startsWith('$')) return [];
    const { $eq, $in } = (isScalar(condition) ? { $eq: condition } : (condition ?? {})) as {
      $eq?: unknown;
      $in?: unknown[];
    };
    const values = $eq === undefined ? ($in ?? []) : [$eq];
    return values.length > 0 && values.every(isScalar) ? [{ path: field.split('.'), values }] : [];
  });
}
