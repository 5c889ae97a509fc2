import type { StandardSchemaV1 } from '@standard-schema/spec';
import { MillraceError } from '../errors.ts';
import { type Awaitable, ignore, isThenable } from '../waiting.ts';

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
  return {
    prepare: ignore,
    check(item) {
      const result = schema['~standard'].validate(item);
      return isThenable(result) ? result.then(unwrap) : unwrap(result);
    },
    present: (item) => item,
  };
}
