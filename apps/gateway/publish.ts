import type { FastifyReply, FastifyRequest } from 'fastify';
import { MillraceError } from 'millrace';
import { digest } from './access.ts';
import { type Body, NO_BODY, parseBatch, parseJson } from './body.ts';
import { type Caller, contextOf } from './caller.ts';
import type { Context } from './context.ts';
import { badRequest, CodecProblem, problemOf } from './problem.ts';
import { parameters, type StreamRequest } from './query.ts';

const MAX_KEY_LENGTH = 256;
/** What an event of a batch takes on its way to the log, beside its own data. */
const EVENT_BYTES = 200;
const UNNAMED =
  "An Idempotency-Key came from a caller with no name, so it is tied to the caller's token, or else to the body. Have authorize return { allow: true, caller }.";

/** Answers once the event, or every event of the batch, is durable. */
export async function publish(context: Context, request: StreamRequest, reply: FastifyReply): Promise<string | Buffer> {
  const { namespace, key } = request.params;
  const stream = context.backend.stream(context.exposure.stream(namespace, 'publish'), key);
  const body = (request.body as Body | undefined) ?? NO_BODY;
  const { batch = 'false' } = parameters(request, ['batch']);
  if (batch !== 'true' && batch !== 'false' && batch !== '') throw badRequest('batch must be true or false.');
  const caller = context.guard.callerOf(request);
  const id = idOf(context, request, caller, body);
  const passed = contextOf(caller, request.headers);
  const options = id === undefined && passed === undefined ? undefined : { id, context: passed };
  reply.type('application/json; charset=utf-8');
  let { weight } = body;
  context.hold(1, weight);
  try {
    if (!body.lines && batch === 'false') {
      const token = await stream.next(parseJson(body.text, context.limits.depth, 'The body'), options);
      return JSON.stringify({ token });
    }
    const items = parseBatch(body, context.limits);
    context.hold(0, items.length * EVENT_BYTES, weight);
    weight += items.length * EVENT_BYTES;
    return context.outflow.answer(reply, JSON.stringify({ tokens: await stream.nextBatch(items, options) }));
  } catch (error) {
    throw disclosed(context, error);
  } finally {
    context.release(1, weight);
  }
}

/** An event that cannot be encoded is refused in the words of the provider's codec, which is the server's own code. */
function disclosed({ disclose }: Context, error: unknown): unknown {
  if (!(error instanceof MillraceError) || error.code !== 'NOT_STORABLE') return error;
  const { message } = disclose(error);
  return message === error.message ? error : new CodecProblem(error, problemOf(error).status, error.code, message);
}

/** The digest keeps one caller's keys from cancelling another's events, the app's own, or an item of a batch. */
function idOf(
  context: Context,
  request: FastifyRequest,
  { name, credentials }: Caller,
  body: Body,
): string | undefined {
  const key = request.headers['idempotency-key'];
  if (key === undefined) return undefined;
  if (key.length === 0 || key.length > MAX_KEY_LENGTH)
    throw badRequest(`An Idempotency-Key has 1 to ${MAX_KEY_LENGTH} characters.`);
  if (credentials === undefined) return digest(JSON.stringify([name, key]));
  context.warnOnce(UNNAMED);
  // A hook that goes by a cookie, say, leaves only the body to tell two callers apart. A retry has the same one.
  return digest(JSON.stringify([null, key, credentials, credentials === '' ? digest(body.text) : '']));
}
