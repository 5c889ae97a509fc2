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
): Promise<string | Buffer> {
  const { type, key, method } = request.params;
  const { readOnly, cacheMs } = context.exposure.method(type, method);
  const body = (request.body as Body | undefined) ?? NO_BODY;
  parameters(request, []);
  if (!readOnly && request.headers['idempotency-key'] !== undefined)
    throw badRequest('A call that is retried runs again, so it cannot take an Idempotency-Key. A publish can.');
  reply.type('application/json; charset=utf-8');
  const send = (text: string): string | Buffer => context.outflow.answer(reply, text);
  if (cacheMs === undefined) return invoke(context, request, body).then(send);

  const name = digest(JSON.stringify([type, key, method, body.text]));
  const cached = request.headers['cache-control']?.includes('no-cache') ? undefined : cache.get(name);
  reply.header('cache-status', cached === undefined ? 'millrace; fwd=miss' : 'millrace; hit');
  if (cached !== undefined) return cached.then(send);
  const answer = invoke(context, request, body);
  cache.set(name, answer, cacheMs);
  return answer.then(send);
}

function blameGrain(error: unknown): never {
  if (error instanceof MillraceError) throw error;
  const thrown = error instanceof Error ? error : new Error(String(error));
  throw new Problem(422, 'GRAIN_ERROR', thrown.message, { error: plain(thrown) });
}

async function invoke(context: Context, { params }: CallRequest, { text, weight }: Body): Promise<string> {
  context.hold(1, weight);
  try {
    const args = text === '' ? [] : parseArray(text, context.limits.depth, 'arguments');
    if (args.length > MAX_ARGUMENTS) throw badRequest(`A call may have ${MAX_ARGUMENTS} arguments.`);
    const grain = context.backend.grain(params.type, params.key);
    const result: Promise<unknown> = Reflect.apply(Reflect.get(grain, params.method), grain, args);
    return toJson(await result.catch(blameGrain));
  } finally {
    context.release(1, weight);
  }
}
