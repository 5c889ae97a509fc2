import type { FastifyReply, FastifyRequest } from 'fastify';
import { MillraceError } from 'millrace';
import { digest } from './access.ts';
import { type Body, NO_BODY, parseArray } from './body.ts';
import type { ResponseCache } from './cache.ts';
import type { Context } from './context.ts';
import { plain, toJson } from './json.ts';
import { badRequest, Problem } from './problem.ts';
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
): Promise<string> {
  const { type, key, method } = request.params;
  const { readOnly, cacheMs } = context.exposure.method(type, method);
  const body = (request.body as Body | undefined) ?? NO_BODY;
  parameters(request, []);
  if (!readOnly && request.headers['idempotency-key'] !== undefined)
    throw badRequest('A call that is retried runs again, so it cannot take an Idempotency-Key. A publish can.');
  reply.type('application/json; charset=utf-8');
  if (cacheMs === undefined) return invoke(context, request, body);

  const name = digest(JSON.stringify([type, key, method, body.text]));
  const cached = request.headers['cache-control']?.includes('no-cache') ? undefined : cache.get(name);
  reply.header('cache-status', cached === undefined ? 'millrace; fwd=miss' : 'millrace; hit');
  if (cached !== undefined) return cached;
  const answer = invoke(context, request, body);
  cache.set(name, answer, cacheMs);
  return answer;
}

async function invoke(context: Context, { params }: CallRequest, { text, bytes }: Body): Promise<string> {
  const args = text === '' ? [] : parseArray(text, context.limits.depth, 'arguments');
  if (args.length > MAX_ARGUMENTS) throw badRequest(`A call may have ${MAX_ARGUMENTS} arguments.`);
  const grain = context.backend.grain(params.type, params.key);
  let result: unknown;
  context.hold(1, bytes);
  try {
    result = await Reflect.apply(Reflect.get(grain, params.method), grain, args);
  } catch (error) {
    if (error instanceof MillraceError) throw error;
    const thrown = error instanceof Error ? error : new Error(String(error));
    throw new Problem(422, 'GRAIN_ERROR', thrown.message, { error: plain(thrown) });
  } finally {
    context.release(1, bytes);
  }
  return toJson(result);
}
