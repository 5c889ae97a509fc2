/** The stable name of what went wrong. docs/limits-and-errors.md explains each. */
export type ErrorCode =
  | 'ABORTED'
  | 'ALREADY_RUNNING'
  | 'CALL_CYCLE'
  | 'CONNECTION_REFUSED'
  | 'CORRUPT_DATA'
  | 'DRIVER_MISSING'
  | 'EVENTS_LOST'
  | 'FORMAT_TOO_NEW'
  | 'HANDLER_CRASHED'
  | 'INVALID_ARGUMENT'
  | 'INVALID_EVENT'
  | 'INVALID_FILTER'
  | 'INVALID_GRAIN'
  | 'INVALID_KEY'
  | 'INVALID_OPTION'
  | 'INVALID_STATE'
  | 'INVALID_TOKEN'
  | 'LOG_REPLACED'
  | 'LOG_UNAVAILABLE'
  | 'NO_OBSERVER'
  | 'NOT_FOUND'
  | 'NOT_STORABLE'
  | 'NOT_SUPPORTED'
  | 'OFFSET_OUT_OF_RANGE'
  | 'OUTSIDE_TURN'
  | 'OVERLOADED'
  | 'PROTOCOL_ERROR'
  | 'SILO_LOST'
  | 'SILO_STOPPED'
  | 'SILO_UNAVAILABLE'
  | 'STORE_CONFLICT'
  | 'STORE_UNAVAILABLE'
  | 'SUBSCRIPTION_CONFLICT'
  | 'TIMEOUT'
  | 'TOKEN_EXPIRED'
  | 'TOO_LARGE'
  | 'UNKNOWN_GRAIN_TYPE'
  | 'UNKNOWN_METHOD'
  | 'UNKNOWN_PROVIDER';

const BRAND = Symbol.for('millrace.error');

/** Every error that Millrace raises. Branch on `code`: the message is for people, and may change. */
export class MillraceError extends Error {
  override readonly name = 'MillraceError';
  /** Stable from release to release, which the message is not. */
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(`${code}: ${message}`, options);
    this.code = code;
  }

  // A process may hold two copies of the package, and `instanceof` then knows the errors of both.
  static {
    Object.defineProperty(MillraceError.prototype, BRAND, { value: true });
    Object.defineProperty(MillraceError, Symbol.hasInstance, {
      value(this: unknown, value: unknown): boolean {
        if (this !== MillraceError) return Function.prototype[Symbol.hasInstance].call(this, value);
        return typeof value === 'object' && value !== null && BRAND in value;
      },
    });
  }
}

export function hasCode(error: unknown, code: ErrorCode): error is MillraceError {
  return error instanceof MillraceError && error.code === code;
}

/** The message of anything that was thrown. */
export function messageOf(error: unknown): string {
  try {
    if (error instanceof Error) return String(error.message) || error.name;
    return typeof error === 'object' && error !== null ? JSON.stringify(error) : String(error);
  } catch {
    return 'an unprintable value';
  }
}

/** Gives a driver's error a code, and lets one of ours through as it is. */
export function wrapError(code: ErrorCode, what: string, cause: unknown): MillraceError {
  return cause instanceof MillraceError ? cause : new MillraceError(code, `${what}: ${messageOf(cause)}`, { cause });
}

/** Users' text for a message: quoted, escaped and short, so that it cannot forge a line in a log. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}
