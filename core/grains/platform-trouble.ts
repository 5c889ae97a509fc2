import { type ErrorCode, MillraceError } from '../errors.ts';

/** Trouble that is the platform's and says nothing about the event, so it never uses up an attempt. */
const NOT_THE_EVENTS_FAULT: ReadonlySet<ErrorCode> = new Set([
  'STORE_UNAVAILABLE',
  'STORE_CONFLICT',
  'LOG_UNAVAILABLE',
  'OVERLOADED',
  'SILO_LOST',
  'SILO_STOPPED',
  'SILO_UNAVAILABLE',
  'FORMAT_TOO_NEW',
]);
const MAX_CAUSES = 8;

/** A `TIMEOUT` is the platform's only through its cause, which names what the turn was waiting for. */
export function isPlatformTrouble(error: unknown): boolean {
  let cause = error;
  for (let depth = 0; cause instanceof Error && depth < MAX_CAUSES; depth++, cause = cause.cause) {
    if (cause instanceof MillraceError && NOT_THE_EVENTS_FAULT.has(cause.code)) return true;
  }
  return false;
}
