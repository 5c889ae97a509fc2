/** Why a command ends badly. It is not a `MillraceError`, since most commands never load the library. */
export class Failure extends Error {
  readonly code: string;

  constructor(code: string, message: string) {
    super(message);
    this.code = code;
  }
}

export function misuse(message: string): never {
  throw new Failure('USAGE', message);
}

export function failureOf(error: unknown): Failure {
  if (error instanceof Failure) return error;
  const { code, message = error } = Object(error) as { code?: unknown; message?: unknown };
  return new Failure(typeof code === 'string' ? code : 'FAILED', String(message).replace(`${code}: `, ''));
}

export function exitCodeOf({ code }: Failure): number {
  return code === 'NOT_RUNNING' ? 3 : code === 'USAGE' || code === 'INVALID_OPTION' ? 2 : 1;
}
