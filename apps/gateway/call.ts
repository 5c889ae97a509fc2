import type { FastifyReply, FastifyRequest } from 'fastify';
import { type GrainRef, MillraceError, type RequestContext, withCallOptions } from 'millrace';
import { digest } from './access.ts';
import { type Body, NO_BODY, parseArray } from './body.ts';
import type { ResponseCache } from './cache.ts';
import { contextOf } from './caller.ts';
import type { Context } from './context.ts';
import { toJson } from './json.ts';
import { badRequest, GrainProblem, problemOf } from './problem.ts';
import { parameters } from './query.ts';

export type CallRequest = FastifyRequest<{ Params: { type: string; key: string; method: string } }>;

/** Spread arguments go on the stack. */
const MAX_ARGUMENTS = 1000;

/** Calls a grain's method with the body's array as its arguments, and answers with its result. */
export function call(
  context: Context,
  cache: ResponseCache,
  request: CallRequest,
  reply: FastifyReply,
): Promise<string | Buffer> {
  const { type, key, method } = request.params;
  const { readOnly, cacheMs } = context.exposure.method(type, method);
  const body = (request.body as Body | undefined) ?? NO_BODY;
  parameters(request, []);
  if (!readOnly && request.headers['idempotency-key'] !== undefined)
    throw badRequest('A call that is retried runs again, so it cannot take an Idempotency-Key. A publish can.');
  reply.type('application/json; charset=utf-8');
  const send = (text: string): string | Buffer => context.outflow.answer(reply, text);
  const caller = context.guard.callerOf(request);
  const passed = contextOf(caller, request.headers);
  if (cacheMs === undefined) return invoke(context, request, body, passed).then(send);

  const name = digest(JSON.stringify([caller.credentials, caller.context, type, key, method, body.text]));
  const cached = request.headers['cache-control']?.includes('no-cache') ? undefined : cache.get(name);
  reply.header('cache-status', cached === undefined ? 'millrace; fwd=miss' : 'millrace; hit');
  if (cached !== undefined) return cached.then(send);
  const answer = invoke(context, request, body, passed);
  cache.set(name, answer, cacheMs);
  return answer.then(send);
}

function blameGrain({ disclose }: Context, { type, method }: CallRequest['params'], error: unknown): never {
  const own = error instanceof MillraceError ? problemOf(error) : undefined;
  if (own !== undefined && own.status >= 500) throw error;
  const thrown = error instanceof Error ? error : new Error(String(error));
  const shown = disclose(thrown);
  const isHidden = shown.message !== thrown.message;
  const kind = `${type} ${method} ${isHidden}`;
  if (own === undefined) throw new GrainProblem(kind, thrown, 422, 'GRAIN_ERROR', shown.message, { error: shown });
  if (isHidden) throw new GrainProblem(kind, thrown, own.status, own.code, shown.message);
  throw new GrainProblem(kind, thrown, own.status, own.code, own.message, own.toJSON());
}

/** A backend that wraps a silo may give objects of its own in place of references, and those take no options. */
function under(passed: RequestContext | undefined, grain: GrainRef, context: Context): GrainRef {
  if (passed === undefined) return grain;
  try {
    return withCallOptions(grain, { context: passed });
  } catch (error) {
    if (!(error instanceof MillraceError && error.code === 'INVALID_ARGUMENT')) throw error;
    context.warnOnce("The gateway's backend gives no grain references, so grains are not told who is calling.");
    return grain;
  }
}

async function invoke(
  context: Context,
  { params }: CallRequest,
  { text, weight }: Body,
  passed: RequestContext | undefined,
): Promise<string> {
  context.hold(1, weight);
  try {
    const args = text === '' ? [] : parseArray(text, context.limits.depth, 'arguments');
    if (args.length > MAX_ARGUMENTS) throw badRequest(`A call may have ${MAX_ARGUMENTS} arguments.`);
    const grain = under(passed, context.backend.grain(params.type, params.key), context);
    const result: Promise<unknown> = Reflect.apply(Reflect.get(grain, params.method), grain, args);
    return toJson(await result.catch((error: unknown) => blameGrain(context, params, error)));
  } finally {
    context.release(1, weight);
  }
}
