import { MillraceError, quote } from '../core/errors.ts';
import { suggest } from '../core/options.ts';

/** A MongoDB-style query: fields, by dotted path, and the values or operators that they must fit. */
export type Query = Readonly<Record<string, unknown>>;

const MAX_QUERY_DEPTH = 16;
/** Each term is tried against each member of an event's array, on the thread that runs the grains. */
const MAX_QUERY_TERMS = 256;
/** The strings, numbers and booleans that `$in` and `$nin` list cost one look-up in all, so they are no terms. */
const MAX_LISTED_VALUES = 10_000;

const TYPES = ['string', 'number', 'bool', 'array', 'null', 'timestamp'];
const isPlain = (value: unknown): value is Query => value != null && Object.getPrototypeOf(value) === Object.prototype;
const isOrdered = (value: unknown): boolean =>
  typeof value === 'string' || typeof value === 'number' || value instanceof Date;

export const isScalar = (value: unknown): value is string | number | boolean =>
  ['string', 'number', 'boolean'].includes(typeof value) && !Number.isNaN(value);

function refuse(path: string, problem: string): never {
  throw new MillraceError('INVALID_FILTER', `${quote(path)} ${problem}`);
}

/** Queries may come from users, so only the operators that run no code and no regular expression are let through. */
class QueryCheck {
  #terms = 0;
  #listed = 0;

  query(query: unknown, path: string, depth: number): void {
    if (!isPlain(query)) refuse(path, 'must be an object.');
    this.#count(path, depth);
    for (const [name, operand] of Object.entries(query)) {
      const at = `${path}.${name}`;
      if (name.startsWith('$')) {
        this.#operator(name, operand, at, depth + 1);
        continue;
      }
      const steps = name.split('.');
      if (steps.some((step) => step === '' || step in Object.prototype)) refuse(at, 'is not the path of a field.');
      const operators = isPlain(operand) ? Object.keys(operand).filter((key) => key.startsWith('$')).length : 0;
      if (operators > 0 && operators < Object.keys(operand as Query).length) refuse(at, 'mixes operators and fields.');
      if (operators > 0) this.query(operand, at, depth + steps.length);
      else this.#literal(operand, at, depth + steps.length);
    }
  }

  #operator(name: string, operand: unknown, path: string, depth: number): void {
    const expect = (fits: boolean, what: string): void => {
      if (!fits) refuse(path, `must be ${what}.`);
    };
    const list = (): unknown[] => (Array.isArray(operand) ? operand : refuse(path, 'must be an array.'));
    const literal = (): void => this.#literal(operand, path, depth);
    const literals = (): void => this.#literal(list(), path, depth);
    const choices = (): void => {
      this.#listed += list().length;
      if (this.#listed > MAX_LISTED_VALUES) refuse('query', `lists more than ${MAX_LISTED_VALUES} values.`);
      for (const [index, value] of list().entries())
        if (!isScalar(value)) this.#literal(value, `${path}.${index}`, depth + 1);
    };
    const ordered = (): void => expect(isOrdered(operand), 'a number, a string or a Date');
    const query = (): void => this.query(operand, path, depth);
    const queries = (): void => {
      expect(list().length > 0, 'a non-empty array');
      for (const [index, each] of list().entries()) this.query(each, `${path}[${index}]`, depth);
    };
    const checks: Record<string, () => void> = {
      $eq: literal,
      $ne: literal,
      $gt: ordered,
      $gte: ordered,
      $lt: ordered,
      $lte: ordered,
      $in: choices,
      $nin: choices,
      $all: literals,
      $exists: () => expect(typeof operand === 'boolean', 'true or false'),
      $size: () => expect(Number.isInteger(operand), 'an integer'),
      $type: () => expect(TYPES.includes(operand as string), `one of ${TYPES.join(', ')}`),
      $mod: () =>
        expect(list().length === 2 && list().every(Number.isFinite) && list()[0] !== 0, 'a divisor and a remainder'),
      $elemMatch: query,
      $not: query,
      $and: queries,
      $or: queries,
      $nor: queries,
    };
    this.#count(path, depth);
    if (['$where', '$regex', '$options', '$expr', '$function'].includes(name))
      refuse(path, 'is not allowed: match runs no code and no regular expressions.');
    (checks[name] ?? refuse(path, `is not an operator. ${suggest(name, Object.keys(checks))}`))();
  }

  #literal(value: unknown, path: string, depth: number): void {
    this.#count(path, depth);
    if (value === null || isOrdered(value) || typeof value === 'boolean' || typeof value === 'bigint') return;
    if (value === undefined) refuse(path, 'is undefined. To match a missing field, use { $exists: false }.');
    if (!Array.isArray(value) && !isPlain(value)) refuse(path, 'must be plain data or a Date.');
    for (const [name, member] of Object.entries(value)) {
      if (name.startsWith('$') || name in Object.prototype)
        refuse(`${path}.${name}`, 'cannot stand inside a value. Use a dotted path.');
      this.#literal(member, `${path}.${name}`, depth + 1);
    }
  }

  #count(path: string, depth: number): void {
    if (depth > MAX_QUERY_DEPTH) refuse(path, `nests more than ${MAX_QUERY_DEPTH} deep.`);
    if (++this.#terms > MAX_QUERY_TERMS) refuse('query', `has more than ${MAX_QUERY_TERMS} terms.`);
  }
}

export function checkQuery(query: unknown): Query {
  new QueryCheck().query(query, 'query', 0);
  return query as Query;
}
