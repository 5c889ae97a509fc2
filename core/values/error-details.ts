import { type ErrorCode, MillraceError, messageOf } from '../errors.ts';

/** An error as plain data: its name, message and stack, and those of its fields that JSON can hold. */
export interface ErrorDetails {
  readonly name: string;
  readonly message: string;
  readonly stack?: string;
  readonly cause?: ErrorDetails;
  readonly [field: string]: unknown;
}

const MAX_TEXT = 16_384;
const MAX_CAUSES = 4;
const OWN_SLOTS = new Set(['name', 'message', 'stack', 'cause', '__proto__']);
const BUILT_IN = new Map(
  [TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError].map((type) => [type.name, type]),
);

/** The prototype that a stored error of this name comes back with, unless its class is listed. */
export function errorPrototype(name: string): object {
  if (name === 'MillraceError') return MillraceError.prototype;
  return (name === 'AggregateError' ? AggregateError : (BUILT_IN.get(name) ?? Error)).prototype;
}

/** Never throws and is bounded in size, since it runs where an error must be recorded whatever it is. */
export function describeError(error: unknown, depth = 0): ErrorDetails {
  const message = messageOf(error).slice(0, MAX_TEXT);
  if (!(error instanceof Error)) return { name: 'Error', message };

  const details: Record<string, unknown> = { name: String(error.name).slice(0, 200), message };
  if (typeof error.stack === 'string') details.stack = error.stack.slice(0, MAX_TEXT);
  if (error.cause !== undefined && depth < MAX_CAUSES) details.cause = describeError(error.cause, depth + 1);
  let room = MAX_TEXT;
  for (const field of Object.keys(error)) {
    const json = OWN_SLOTS.has(field) ? undefined : fieldAsJson(error, field);
    if (json === undefined || field.length + json.length > room) continue;
    room -= field.length + json.length;
    details[field] = JSON.parse(json);
  }
  return details as ErrorDetails;
}

function fieldAsJson(error: Error, field: string): string | undefined {
  let room = MAX_TEXT;
  // It gives up early, since a sparse array or a much repeated object has a text that no heap holds.
  const bounded = (_: string, member: unknown): unknown => {
    room -= typeof member === 'string' ? 1 + member.length : 1;
    if (room < 0) throw new RangeError('The field is too large.');
    return member;
  };
  try {
    return JSON.stringify(Reflect.get(error, field), bounded);
  } catch {
    return undefined;
  }
}

export function reviveError(details: ErrorDetails): Error {
  const error =
    details.name === 'MillraceError'
      ? new MillraceError(details.code as ErrorCode, '')
      : new (BUILT_IN.get(details.name) ?? Error)();
  const hidden = { writable: true, configurable: true };
  Object.defineProperty(error, 'message', { ...hidden, value: String(details.message) });
  if (error.name !== details.name) Object.defineProperty(error, 'name', { ...hidden, value: String(details.name) });
  if (details.stack !== undefined) error.stack = String(details.stack);
  const { cause } = details;
  if (cause)
    Object.defineProperty(error, 'cause', { ...hidden, value: cause instanceof Error ? cause : reviveError(cause) });
  for (const field of Object.keys(details)) if (!OWN_SLOTS.has(field)) Reflect.set(error, field, details[field]);
  return error;
}

/** A stored AggregateError has its `errors` with it, which a thrown one has not, so it can have its class too. */
export function reviveStoredError(details: ErrorDetails): Error {
  const error = reviveError(details);
  if (details.name !== 'AggregateError') return error;
  Reflect.deleteProperty(error, 'name');
  return Object.setPrototypeOf(error, AggregateError.prototype);
}
