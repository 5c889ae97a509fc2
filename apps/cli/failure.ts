import type { ErrorCode } from 'millrace';

/** The codes that only the command gives, beside the core's and the gateway's. docs/limits-and-errors.md explains each. */
type FailureCode = ErrorCode | 'APP_FAILED' | 'FAILED' | 'NOT_RUNNING' | 'USAGE';

/** The system's codes that have a meaning among ours. Any other is `FAILED`, and stays in the message. */
const SYSTEM_CODES: Readonly<Record<string, FailureCode>> = {
  EADDRINUSE: 'ALREADY_RUNNING',
  ECONNRESET: 'SILO_LOST',
  ENOENT: 'NOT_FOUND',
};

/** Why a command ends badly. It is not a `MillraceError`, since most commands never load the library. */
export class Failure extends Error {
  readonly code: FailureCode;

  constructor(code: FailureCode, message: string) {
    super(message);
    this.code = code;
  }
}

export function misuse(message: string): never {
  throw new Failure('USAGE', message);
}

export function failureOf(error: unknown): Failure {
  if (error instanceof Failure) return error;
  const { name, code, message = error } = Object(error) as { name?: unknown; code?: unknown; message?: unknown };
  if (name === 'MillraceError') {
    const text = String(message).replace(`${code}: `, '');
    // The library names its own option, and the command's user needs the flag.
    return new Failure(code as ErrorCode, text.replace(/acceptLoss: \['([^']+)'\]/, '--accept-loss $1'));
  }
  return new Failure(SYSTEM_CODES[String(code)] ?? 'FAILED', String(message));
}

export function exitCodeOf({ code }: Failure): number {
  return code === 'NOT_RUNNING' ? 3 : code === 'USAGE' || code === 'INVALID_OPTION' ? 2 : 1;
}
