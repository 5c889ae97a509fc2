// The administrator's API, which docs/dashboard.md lists. Names and keys go in the query, where any text is safe.
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { addressOf, defineStream, type GrainClass, type GrainRef, MillraceError, type Silo } from 'millrace';
import type { Access } from '../gateway/access.ts';
import { Context } from '../gateway/context.ts';
import { toJson } from '../gateway/json.ts';
import { badRequest, Problem, problemOf, sendProblem } from '../gateway/problem.ts';
import { parameters, WISHES, wishOf } from '../gateway/query.ts';
import { Readers } from '../gateway/readers.ts';
import { Activity } from './activity.ts';
import { answerFrom, reasonFor } from './sentences.ts';

type Query = Record<string, string | undefined>;

const MAX_TAILS = 64;
const LEFTOVER_KINDS = ['type', 'provider', 'subscription'] as const;

function required(query: Query, name: string): string {
  const value = query[name];
  if (!value) throw badRequest(`The parameter ${name} is required.`);
  return value;
}

function whole(query: Query, name: string): number | undefined {
  const value = query[name];
  if (value !== undefined && !/^\d{1,15}$/.test(value)) throw badRequest(`${name} must be a whole number.`);
  return value === undefined ? undefined : Number(value);
}

const streamOf = (query: Query) => defineStream(required(query, 'namespace'), { provider: query.provider });
const letterOf = (request: FastifyRequest): string => (request.params as { id: string }).id;

/** Unlike the gateway's other callers, an administrator is told the cause of the silo's own trouble. */
function frankProblemOf(error: unknown): Problem {
  const problem = problemOf(error);
  if (problem.status < 500 || error instanceof Problem || !(error instanceof Error)) return problem;
  const status = problem.code === 'UNKNOWN_PROVIDER' ? 404 : problem.status;
  return new Problem(status, problem.code, error.message.replace(`${problem.code}: `, ''));
}

async function explain(silo: Silo, grain: GrainRef, query: Query): Promise<object> {
  const { diagnostics } = silo;
  const definition = streamOf(query);
  const key = query.streamKey ?? required(query, 'key');
  const [explanation, report, status] = await Promise.all([
    diagnostics.explain(grain, definition, key, { last: whole(query, 'last') }),
    diagnostics.inspect(grain),
    silo.status(),
  ]);
  const stream = { provider: definition.provider, namespace: definition.namespace, key };
  return {
    sentences: answerFrom({ grain: addressOf(grain), stream, explanation, report, status, feeds: diagnostics.feeds() }),
    ...explanation,
    events: explanation.events.map((event) => ({
      ...event,
      fates: event.fates.map((fate) => ({ ...fate, reason: reasonFor(fate) })),
    })),
  };
}

function blameHandler(error: unknown): never {
  if (error instanceof MillraceError) throw error;
  throw new Problem(422, 'GRAIN_ERROR', `The handler threw again, so the letter stays: ${String(error)}`);
}

async function pageOfLetters({ deadLetters }: Silo, query: Query): Promise<object> {
  const letters = await deadLetters.list({ after: query.after, limit: whole(query, 'limit') });
  const last = letters.at(-1)?.id;
  const more = last !== undefined && (await deadLetters.list({ after: last, limit: 1 })).length > 0;
  return { letters, next: more ? last : null };
}

/** Adds the routes to a scope of their own, whose hooks and parsers it sets. */
export function addAdminRoutes(app: FastifyInstance, silo: Silo, access: Access): void {
  const activity = new Activity(silo);
  const context = new Context(silo, { limits: { readers: MAX_TAILS } });
  const tails = new Readers(context, frankProblemOf);
  const stop = (): void => {
    activity.stop();
    tails.close();
  };
  void silo.stopped.then(stop);
  app.addHook('preClose', async () => stop());
  app.addHook('onRequest', async (request) => access.check(request, { action: 'admin' }));
  // An error of the authorisation hook is not for a caller who has yet to be let in.
  const admitted = new WeakSet<FastifyRequest>();
  app.addHook('preHandler', async (request) => void admitted.add(request));
  app.setErrorHandler((error, request, reply) => {
    if (!admitted.has(request)) throw error;
    return sendProblem(reply, frankProblemOf(error));
  });
  // No route reads a body.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', (_request, _payload, done) => done(null));

  const get = (path: string, names: readonly string[], answer: (query: Query) => unknown): void =>
    void app.get(path, async (request, reply) => {
      const text = toJson(await answer(parameters(request, names)));
      return reply.type('application/json; charset=utf-8').send(context.outflow.answer(reply, text));
    });
  const grainOf = (query: Query): GrainRef => silo.grain<GrainClass>(required(query, 'type'), required(query, 'key'));

  get('/status', [], async () => ({ address: silo.address, ...(await silo.status()) }));
  get('/activity', ['after'], (query) => activity.report(whole(query, 'after') ?? 0));
  get('/feeds', [], () => silo.diagnostics.feeds());
  get('/grain', ['type', 'key'], (query) => silo.diagnostics.inspect(grainOf(query)));
  get('/subscriptions', ['type', 'key'], async (query) => ({
    implicit: silo.diagnostics.feeds().filter(({ type, kind }) => type === query.type && kind === 'implicit'),
    explicit: (await silo.diagnostics.inspect(grainOf(query))).subscriptions,
  }));
  get('/explain', ['type', 'key', 'namespace', 'streamKey', 'provider', 'last'], (query) =>
    explain(silo, grainOf(query), query),
  );
  get('/dead-letters', ['after', 'limit'], (query) => pageOfLetters(silo, query));
  app.post('/dead-letters/:id/replay', async (request, reply) => {
    await silo.deadLetters.replay(letterOf(request)).catch(blameHandler);
    return reply.code(204).send();
  });
  app.delete('/dead-letters/:id', async (request, reply) => {
    await silo.deadLetters.discard(letterOf(request));
    return reply.code(204).send();
  });
  app.delete('/leftovers', async (request, reply) => {
    const query = parameters(request, ['kind', 'name']);
    const kind = LEFTOVER_KINDS.find((each) => each === query.kind);
    if (kind === undefined) throw badRequest(`kind must be one of ${LEFTOVER_KINDS.join(', ')}.`);
    await silo.removeLeftovers({ kind, name: required(query, 'name') });
    return reply.code(204).send();
  });
  app.get('/tail', { exposeHeadRoute: false }, (request, reply) => {
    const query = parameters(request, ['provider', 'namespace', 'key', ...WISHES]);
    tails.serve(silo.stream(streamOf(query), required(query, 'key')), wishOf(request, query), reply);
  });
}
