import { MillraceError } from '../errors.ts';

const MAX_CAUSES = 8;
const NETWORK_CODE =
  /^(?:ECONN[A-Z]+|ETIMEDOUT|EPIPE|ENOTFOUND|EAI_AGAIN|E(?:HOST|NET)(?:UNREACH|DOWN)|UND_ERR_\w+|ERR_TLS_\w+|\w*CERT_\w+|UNABLE_TO_VERIFY_LEAF_SIGNATURE)$/;
/** These say something about the server or the caller's standing with it, and nothing about what was asked for. */
const PASSING_STATUSES = [401, 403, 407, 408, 429];

interface Clues {
  readonly name?: unknown;
  readonly code?: unknown;
  readonly status?: unknown;
  readonly statusCode?: unknown;
  readonly cause?: unknown;
}

/**
 * Whether a codec's rejection is about a service that it depends on, so that the same input may work later. Anything
 * that is not recognised is about the input: a wrong dead letter can be replayed, while a wrong wait never ends.
 */
export function isCodecOutage(error: unknown): boolean {
  let cause = error;
  for (let depth = 0; typeof cause === 'object' && cause !== null && depth < MAX_CAUSES; depth++) {
    if (cause instanceof MillraceError) return cause.code === 'LOG_UNAVAILABLE';
    const { name, code, statusCode, status = statusCode } = cause as Clues;
    if (name === 'TimeoutError' || (typeof code === 'string' && NETWORK_CODE.test(code))) return true;
    if (typeof status === 'number' && (status >= 500 || PASSING_STATUSES.includes(status))) return true;
    // @kafkajs/confluent-schema-registry gives a request that got no answer the status 400, and drops the reason.
    if (name === 'ResponseError' && status === 400) return true;
    cause = (cause as Clues).cause;
  }
  return false;
}
