// The administrator's API. Every route needs the `admin` intent. Answers are JSON as gateway/json.ts writes it, and
// errors are problem+json. Names and keys go in the query, where any text is safe. `provider` defaults to "default".
//
//   GET    /admin/status                      silo.status(), and `address` in a cluster
//   GET    /admin/activity?after              { startedAt, samples, types, busiest }: this silo's last 15 minutes
//   GET    /admin/feeds                       [{ provider, namespace, type, kind, count }]
//   GET    /admin/grain?type&key              a GrainReport
//   GET    /admin/subscriptions?type&key      { implicit: [Feed], explicit: [{ name, stream, filter }] }
//   GET    /admin/explain?type&key&namespace  an Explanation with `sentences`, and a `reason` for each fate
//            &streamKey&provider&last         (`streamKey` defaults to `key`)
//   GET    /admin/tail?namespace&key          Server-Sent Events of any stream, as the gateway sends them
//            &provider&from&after&last&filter
//   GET    /admin/dead-letters?after&limit    { letters, next }: `next` is the next page's `after`, or null
//   POST   /admin/dead-letters/:id/replay     204, or 422 with the code REPLAY_FAILED and the handler's error
//   DELETE /admin/dead-letters/:id            204
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { addressOf, defineStream, type GrainClass, type GrainRef, MillraceError, type Silo } from 'millrace';
import type { Access } from '../gateway/access.ts';
import { toJson } from '../gateway/json.ts';
import { badRequest, Problem, problemOf, sendProblem } from '../gateway/problem.ts';
import { parameters } from '../gateway/query.ts';
import { Activity } from './activity.ts';
import { answerFrom, reasonFor } from './sentences.ts';
import { Tails } from './tails.ts';

type Query = Record<string, string | undefined>;

const DEFAULT_PAGE_LETTERS = 100;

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

async function replay(silo: Silo, id: string): Promise<void> {
  try {
    await silo.deadLetters.replay(id);
  } catch (error) {
    if (error instanceof MillraceError) throw error;
    throw new Problem(422, 'REPLAY_FAILED', `The handler threw again, so the letter stays: ${String(error)}`);
  }
}

/** Adds the routes to a scope of their own, whose hooks and parsers it sets. */
export function addAdminRoutes(app: FastifyInstance, silo: Silo, access: Access): void {
  const activity = new Activity(silo);
  const tails = new Tails(silo, frankProblemOf);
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
    void app.get(path, async (request, reply) =>
      reply.type('application/json; charset=utf-8').send(toJson(await answer(parameters(request, names)))),
    );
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
  get('/dead-letters', ['after', 'limit'], async (query) => {
    const limit = whole(query, 'limit') ?? DEFAULT_PAGE_LETTERS;
    const letters = await silo.deadLetters.list({ after: query.after, limit });
    const last = letters.at(-1)?.id;
    const more = last !== undefined && (await silo.deadLetters.list({ after: last, limit: 1 })).length > 0;
    return { letters, next: more ? last : null };
  });
  app.post('/dead-letters/:id/replay', async (request, reply) => {
    await replay(silo, letterOf(request));
    return reply.code(204).send();
  });
  app.delete('/dead-letters/:id', async (request, reply) => {
    await silo.deadLetters.discard(letterOf(request));
    return reply.code(204).send();
  });
  app.get('/tail', { exposeHeadRoute: false }, (request, reply) => {
    const query = parameters(request, ['provider', 'namespace', 'key', 'from', 'after', 'last', 'filter']);
    const { from, after, last, filter } = query;
    tails.serve(silo.stream(streamOf(query), required(query, 'key')), { from, after, last, filter }, reply);
  });
}
