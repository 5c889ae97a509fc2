import { STATUS_CODES } from 'node:http';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { type ErrorCode, type Logger, MillraceError } from 'millrace';

/** The codes that only HTTP gives, beside the core's. docs/limits-and-errors.md explains each. */
type ProblemCode =
  ErrorCode | 'FORBIDDEN' | 'GRAIN_ERROR' | 'INTERNAL' | 'RATE_LIMITED' | 'UNAUTHORIZED' | 'UNSUPPORTED_MEDIA_TYPE';

/** A refusal, which is sent as `application/problem+json`. Its message is the `detail`, so the caller sees it. */
export class Problem extends Error {
  readonly status: number;
  readonly code: ProblemCode;
  readonly #extra: object | undefined;

  constructor(status: number, code: ProblemCode, detail: string, extra?: object) {
    super(detail);
    this.status = status;
    this.code = code;
    this.#extra = extra;
  }

  toJSON(): object {
    const { status, code, message: detail } = this;
    return { type: 'about:blank', title: STATUS_CODES[status], status, code, detail, ...this.#extra };
  }
}

/** What a caller is told of an error that a grain's method threw. The log gets the error itself. */
export class GrainProblem extends Problem {
  /** The type and the method, and whether the text was hidden, so that a common error does not crowd out a rare one. */
  readonly kind: string;

  constructor(kind: string, thrown: Error, ...told: ConstructorParameters<typeof Problem>) {
    super(...told);
    this.kind = kind;
    this.cause = thrown;
  }
}

/** Stands for a codec's error whose text is kept from the caller. The log gets the error itself. */
export class CodecProblem extends Problem {
  constructor(thrown: Error, ...told: ConstructorParameters<typeof Problem>) {
    super(...told);
    this.cause = thrown;
  }
}

export const badRequest = (detail: string): Problem => new Problem(400, 'INVALID_ARGUMENT', detail);

const STATUS: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  INVALID_FILTER: 400,
  INVALID_KEY: 400,
  INVALID_OPTION: 400,
  INVALID_TOKEN: 400,
  NOT_SUPPORTED: 400,
  NOT_FOUND: 404,
  UNKNOWN_GRAIN_TYPE: 404,
  UNKNOWN_METHOD: 404,
  SUBSCRIPTION_CONFLICT: 409,
  EVENTS_LOST: 410,
  TOKEN_EXPIRED: 410,
  TOO_LARGE: 413,
  INVALID_EVENT: 422,
  INVALID_STATE: 422,
  NOT_STORABLE: 422,
  CONNECTION_REFUSED: 503,
  LOG_UNAVAILABLE: 503,
  OVERLOADED: 503,
  SILO_LOST: 503,
  SILO_STOPPED: 503,
  SILO_UNAVAILABLE: 503,
  STORE_CONFLICT: 503,
  STORE_UNAVAILABLE: 503,
  TIMEOUT: 504,
};

const DETAILS: Readonly<Record<number, string>> = {
  500: 'The server failed. Its log says why.',
  503: 'The service cannot do this just now. Try again.',
  504: 'There was no answer in time. The work may have been done all the same.',
};

/** What the caller is told of an error. The server's own trouble may name its hosts and paths, so only its code goes. */
export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof MillraceError) {
    const status = STATUS[error.code] ?? 500;
    const extra = error.code === 'INVALID_EVENT' && Array.isArray(error.cause) && { errors: error.cause.slice(0, 10) };
    return new Problem(status, error.code, DETAILS[status] ?? error.message.replace(`${error.code}: `, ''), {
      ...extra,
    });
  }
  const { statusCode: status = 500, code, message = '' } = Object(error) as Partial<Error> & FastifyFields;
  if (status < 400 || status >= 500) return new Problem(500, 'INTERNAL', DETAILS[500] as string);
  // Fastify's own message for a bad URL repeats the URL, query and all.
  const detail = code === 'FST_ERR_BAD_URL' ? 'The path is not well percent-encoded.' : message.slice(0, 300);
  return new Problem(status, CODES[status] ?? 'INVALID_ARGUMENT', detail);
}

const CODES: Readonly<Record<number, ProblemCode>> = {
  401: 'UNAUTHORIZED',
  403: 'FORBIDDEN',
  404: 'NOT_FOUND',
  413: 'TOO_LARGE',
  415: 'UNSUPPORTED_MEDIA_TYPE',
  429: 'RATE_LIMITED',
};

interface FastifyFields {
  readonly statusCode?: number;
  readonly code?: string;
}

export function sendProblem(reply: FastifyReply, problem: Problem): FastifyReply {
  if (problem.status === 401) reply.header('www-authenticate', 'Bearer');
  if (problem.status === 429 || problem.status === 503) reply.header('retry-after', '1');
  return reply
    .code(problem.status)
    .type('application/problem+json')
    .header('x-content-type-options', 'nosniff')
    .send(JSON.stringify(problem));
}

export type Report = (error: unknown, request: FastifyRequest) => Problem;

/** Gives a function that turns errors into problems, and logs the server's and the grains': each kind once a second. */
export function reporter(logger: Logger | undefined): Report {
  const loggedAt = new Map<string, number>();
  return (error, request) => {
    const problem = problemOf(error);
    const ofGrain = problem instanceof GrainProblem;
    const standsIn = ofGrain || problem instanceof CodecProblem;
    const isGoodbye = error === problem && problem.code === 'SILO_STOPPED';
    if ((problem.status < 500 && !standsIn) || isGoodbye) return problem;
    const kind = ofGrain ? problem.kind : problem.code;
    if (performance.now() < (loggedAt.get(kind) ?? -Infinity) + 1000) return problem;
    loggedAt.set(kind, performance.now());
    const cause = standsIn ? problem.cause : error;
    const withStack = ofGrain || problem.status === 500;
    // The route stands for the URL, which may hold a token.
    const fields = {
      method: request.method,
      route: request.routeOptions.url,
      code: problem.code,
      ...(ofGrain && { call: request.params }),
      error: cause instanceof Error ? (withStack && cause.stack) || cause.message : String(cause),
    };
    const message = ofGrain ? "A grain's method threw." : 'A request failed.';
    if (logger === undefined) console.error(`millrace: ${message}`, JSON.stringify(fields));
    else logger[problem.status === 500 ? 'error' : 'warn'](fields, message);
    return problem;
  };
}
