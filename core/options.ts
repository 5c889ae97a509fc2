import { MillraceError, quote } from './errors.ts';

/** Checks one option's value, and throws `INVALID_OPTION` naming `path`. It never prints text, which may be a secret. */
export type Rule = (value: unknown, path: string) => void;

/** The longest delay that Node's timers accept. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

function describe(value: unknown): string {
  if (value === null || ['number', 'boolean', 'undefined'].includes(typeof value)) return String(value);
  if (value === '') return 'an empty string';
  if (Array.isArray(value)) return value.length === 0 ? 'an empty array' : 'an array';
  if (opaqueKind(value) !== undefined) return `a ${opaqueKind(value)}`;
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

export function rule(expected: string, test: (value: unknown) => boolean): Rule {
  return (value, path) => {
    if (!test(value))
      throw new MillraceError('INVALID_OPTION', `${path} must be ${expected}, but is ${describe(value)}.`);
  };
}

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const anything: Rule = () => {};
export const text: Rule = rule('a non-empty string', (value) => typeof value === 'string' && value !== '');
export const flag: Rule = rule('true or false', (value) => typeof value === 'boolean');
export const callable: Rule = rule('a function', (value) => typeof value === 'function');
export const abortSignal: Rule = rule('an AbortSignal', (value) => value instanceof AbortSignal);

/** A name that is safe in a path, a topic and a store key. */
export const identifier: Rule = rule(
  '1 to 100 letters, digits, ".", "_" or "-", starting with a letter or digit',
  (value) => typeof value === 'string' && /^[A-Za-z0-9][\w.-]{0,99}$/.test(value),
);

export function integer(min: number, max: number = Number.MAX_SAFE_INTEGER): Rule {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return rule(
    `an integer ${range}`,
    (value) => Number.isInteger(value) && Number(value) >= min && Number(value) <= max,
  );
}

/** A bound that `Infinity` switches off. */
export const bound: Rule = rule('a positive number or Infinity', (value) => typeof value === 'number' && value > 0);

export function oneOf(...choices: readonly string[]): Rule {
  return rule(choices.map((choice) => `'${choice}'`).join(' or '), (value) => choices.includes(value as string));
}

export function listOf(item: Rule, { min = 0 }: { min?: number } = {}): Rule {
  const list = rule(min > 0 ? 'a non-empty array' : 'an array', (value) => Array.isArray(value) && value.length >= min);
  return (value, path) => {
    list(value, path);
    for (const [index, element] of (value as unknown[]).entries()) item(element, `${path}[${index}]`);
  };
}

/** These keep nothing in fields, so they would pass for an object that sets no option. */
const opaqueKind = (value: unknown): string | undefined =>
  [Map, Set, Promise].find((type) => value instanceof type)?.name;

// The cheap test comes first, since a publish's options are checked at each publish.
const object = rule(
  'an object',
  (value) => isObject(value) && (value.constructor === Object || opaqueKind(value) === undefined),
);

/** An object whose keys are names that the user chose. */
export function byName(item: Rule): Rule {
  return (value, path) => {
    object(value, path);
    for (const [name, element] of Object.entries(value as object)) {
      identifier(name, `The name ${quote(name)} in ${path}`);
      item(element, `${path}.${name}`);
    }
  };
}

/** An object that implements an interface. */
export function withMethods(what: string, ...methods: readonly string[]): Rule {
  return rule(what, (value) => isObject(value) && methods.every((method) => typeof value[method] === 'function'));
}

/** An object with these options and no others. One that is `undefined` counts as left out. */
export function shape(rules: Readonly<Record<string, Rule>>, required: readonly string[] = []): Rule {
  return (value, path) => {
    object(value, path);
    const options = value as Record<string, unknown>;
    for (const name of Object.keys(options)) {
      const check = Object.hasOwn(rules, name) ? rules[name] : undefined;
      if (check === undefined) {
        throw new MillraceError(
          'INVALID_OPTION',
          `${path} has no option ${quote(name)}. ${suggest(name, Object.keys(rules))}`,
        );
      }
      if (options[name] !== undefined) check(options[name], `${path}.${name}`);
    }
    for (const name of required) {
      if (options[name] === undefined) throw new MillraceError('INVALID_OPTION', `${path}.${name} is required.`);
    }
  };
}

/** A sentence that points from a wrong name to the right ones. */
export function suggest(wrong: string, names: readonly string[]): string {
  const lower = wrong.toLowerCase().slice(0, 100);
  const near = names.find(
    (name) => name.toLowerCase().startsWith(lower) || editDistance(lower, name.toLowerCase()) <= 2,
  );
  if (near !== undefined) return `Did you mean "${near}"?`;
  return names.length === 0 ? 'There are none.' : `The choices are ${names.join(', ')}.`;
}

function editDistance(left: string, right: string): number {
  let row = Array.from({ length: right.length + 1 }, (_, index) => index);
  for (let i = 0; i < left.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < right.length; j++) {
      const substitution = (row[j] as number) + (left[i] === right[j] ? 0 : 1);
      next.push(Math.min(substitution, (row[j + 1] as number) + 1, (next[j] as number) + 1));
    }
    row = next;
  }
  return row[right.length] as number;
}

/** The name of a subscription or a reminder. */
export const longName: Rule = rule(
  'text of 1 to 4,096 characters',
  (name) => typeof name === 'string' && name.length > 0 && name.length <= 4096 && name.isWellFormed(),
);
