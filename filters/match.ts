import type { FilterChoice, FilterEquality, IStreamFilter } from '../core/ports/filter.ts';
import { checkQuery, isScalar, type Query } from './query.ts';
import loadSift from './sift.cts';

interface CompiledQuery {
  readonly test: (item: unknown) => boolean;
  readonly equality: FilterEquality | undefined;
}

type Operator = (operand: unknown[], ...rest: unknown[]) => unknown;

interface Sift {
  default(query: Query, options: { operations: Record<string, Operator> }): (item: unknown) => boolean;
  readonly $in: Operator;
  readonly $nin: Operator;
}

/** Chooses the built-in filter, which passes the items that fit a MongoDB-style query. It is checked at subscribe. */
export function match(query: Query): FilterChoice {
  return { name: 'match', data: query };
}

export const matchFilter: IStreamFilter<CompiledQuery> = {
  compile(data) {
    const query = checkQuery(data);
    const sift = loadSift() as Sift;
    const operations = { $in: withSet(sift.$in), $nin: withSet(sift.$nin) };
    return { test: sift.default(query, { operations }), equality: equalityOf(query) };
  },
  shouldDeliver: (_stream, item, { test }) => test(item),
  equality: (compiled) => compiled.equality,
};

/** A list's scalars become one look-up, since sift would try each against each member of an event's array. */
function withSet(operator: Operator): Operator {
  return (list, ...rest) => {
    const scalars = new Set<unknown>(list.filter(isScalar));
    const isListed = (value: unknown): boolean => scalars.has(value instanceof Date ? value.getTime() : jsonOf(value));
    return operator([isListed, ...list.filter((value) => !scalars.has(value))], ...rest);
  };
}

/** sift compares an object that has a `toJSON` by what that gives. */
function jsonOf(value: unknown): unknown {
  const toJSON: unknown = typeof value === 'object' && value !== null && Reflect.get(value, 'toJSON');
  return typeof toJSON === 'function' ? toJSON.call(value) : value;
}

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
