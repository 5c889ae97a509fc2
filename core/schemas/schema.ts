import type { StandardSchemaV1 } from '@standard-schema/spec';
import { MillraceError } from '../errors.ts';
import type { ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { type Awaitable, ignore, isThenable } from '../waiting.ts';
import { fillIn } from './schema-change.ts';

/** One way in which an event fails its schema. */
export interface Problem {
  readonly path: string;
  readonly message: string;
}

/** A stream's schema, whichever library it came from. */
export interface Validator {
  /** Does what is put off until first use. */
  prepare(): unknown;
  /** Gives the item to publish, or throws `INVALID_EVENT`. It answers at once unless a rule is asynchronous. */
  check(item: unknown): Awaitable<unknown>;
  /**
   * Like `check`, for a stored item that another schema may have checked. It fails only a `verbatim` one, which a schema
   * accepted as it is, and only for a rule that gives the same answer whenever it is asked.
   */
  recheck(item: unknown, verbatim: boolean, publishedAt: number, values: ValueContext): Awaitable<unknown>;
  /** Gives what a handler gets for an item that has been checked. */
  present(item: unknown): unknown;
}

const PROBLEMS_SHOWN = 10;

export function invalidEvent(namespace: string, problems: readonly Problem[]): MillraceError {
  const shown = problems
    .slice(0, PROBLEMS_SHOWN)
    .map(({ path, message }) => `${path || 'the event'}: ${message}`.slice(0, 300));
  const more = problems.length > PROBLEMS_SHOWN ? `; and ${problems.length - PROBLEMS_SHOWN} more` : '';
  return new MillraceError('INVALID_EVENT', `An event on ${namespace} fails its schema. ${shown.join('; ')}${more}`, {
    cause: problems,
  });
}

/** How zod, Valibot and ArkType mark the issue of a rule that is the user's code, and so may read a clock or a database. */
const isCustom = (issue: StandardSchemaV1.Issue): boolean =>
  ['custom', 'check', 'raw_check', 'partial_check', 'predicate'].includes(
    Reflect.get(issue, 'code') ?? Reflect.get(issue, 'type'),
  );

export function standardValidator(namespace: string, schema: StandardSchemaV1): Validator {
  const unwrap = (result: StandardSchemaV1.Result<unknown>): unknown => {
    if (!result.issues) return result.value;
    throw invalidEvent(
      namespace,
      result.issues.map(({ path = [], message }) => ({
        path: path.map((step) => String(typeof step === 'object' ? step.key : step)).join('.'),
        message,
      })),
    );
  };
  const definedAt = Date.now();
  let waits = false;
  const validate = (item: unknown): Awaitable<StandardSchemaV1.Result<unknown>> => {
    const result = schema['~standard'].validate(item);
    waits ||= isThenable(result);
    return result;
  };
  return {
    prepare: ignore,
    recheck(item, verbatim, publishedAt, values) {
      // An asynchronous rule asks some service, which is too dear to repeat for every event.
      if (waits && publishedAt > definedAt) return item;
      const conclude = (result: StandardSchemaV1.Result<unknown>): unknown => {
        if (result.issues) return verbatim && !result.issues.every(isCustom) ? unwrap(result) : item;
        return verbatim ? result.value : fillIn(item, result.value);
      };
      // A transform that is given its own output may throw, or change it in place.
      const failed = (error: unknown): unknown => {
        if (verbatim) throw error;
        return item;
      };
      let result: ReturnType<typeof validate>;
      try {
        result = validate(verbatim ? item : copyValue(item, values, 'event'));
      } catch (error) {
        return failed(error);
      }
      return isThenable(result) ? result.then(conclude, failed) : conclude(result);
    },
    check(item) {
      const result = validate(item);
      return isThenable(result) ? result.then(unwrap) : unwrap(result);
    },
    present: (item) => item,
  };
}
