import { propagation } from '@opentelemetry/api';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import type { Intent } from './access.ts';
import { readBody, refuseUntypedBody } from './body.ts';
import { ResponseCache } from './cache.ts';
import { type CallRequest, call } from './call.ts';
import type { Context } from './context.ts';
import { openApi } from './openapi.ts';
import { publish } from './publish.ts';
import { parameters, type StreamRequest, WISHES, wishOf } from './query.ts';
import { Readers } from './readers.ts';
import { refuseFeed } from './sse.ts';
import { Upgrades } from './websocket.ts';

const STREAM = '/streams/:namespace/:key';
const METHOD = '/grains/:type/:key/:method';
const DOCUMENT = '/openapi.json';

/** Adds the gateway's routes to a scope of their own, whose body parsers it replaces. */
export function addRoutes(app: FastifyInstance, context: Context): void {
  const { guard } = context;
  const readers = new Readers(context, context.report, { upgrades: new Upgrades(app), disclose: context.disclose });
  const cache = new ResponseCache(() => context.limits.cacheBytes);

  const allowOrigin = ({ headers: { origin } }: FastifyRequest, reply: FastifyReply): void => {
    if (origin === undefined || !guard.listsOrigin(origin)) return;
    reply.headers({
      'access-control-allow-origin': origin,
      'access-control-expose-headers': 'retry-after, cache-status',
      vary: 'origin',
    });
  };
  // It takes a callback, so that a request with no asynchronous hook to pass makes no promise.
  const guarded = <R extends FastifyRequest>(intentOf: (request: R) => Intent) => ({
    exposeHeadRoute: false,
    onRequest(request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void): void {
      allowOrigin(request, reply);
      // Fastify would take a hook that throws nothing for one that has passed.
      const refuse = (error: unknown): void => done(error instanceof Error ? error : new Error(String(error)));
      let checking: void | Promise<void>;
      try {
        checking = guard.check(request, intentOf(request as R));
      } catch (error) {
        refuse(error);
        return;
      }
      if (checking === undefined) done();
      else checking.then(() => done(), refuse);
    },
  });
  const onStream = (action: 'publish' | 'subscribe') =>
    guarded(({ params: { namespace, key } }: StreamRequest) => ({ action, namespace, key }));
  const onMethod = guarded(({ params: { type, key, method } }: CallRequest) => ({ action: 'call', type, key, method }));
  const onDocument = guarded(() => ({ action: 'describe' }));

  app.removeAllContentTypeParsers();
  // Fastify finds a type that is named sooner than it falls back on the wildcard.
  for (const type of ['application/json', '*'])
    app.addContentTypeParser(type, (request, payload, done) => readBody(context, request, payload, done));
  app.addHook('preClose', async () => readers.close());

  app.post(STREAM, onStream('publish'), (request, reply) => publish(context, request as StreamRequest, reply));
  const errorHandler = (error: unknown, request: FastifyRequest, reply: FastifyReply): void =>
    refuseFeed(reply, context.report(error, request));
  app.get(STREAM, { ...onStream('subscribe'), errorHandler }, (request, reply) => {
    const { namespace, key } = (request as StreamRequest).params;
    const stream = context.backend.stream(context.exposure.stream(namespace, 'subscribe'), key);
    readers.serve(stream, wishOf(request, parameters(request, [...WISHES, 'access_token'])), reply);
  });
  app.post(METHOD, { ...onMethod, preHandler: refuseUntypedBody }, (request, reply) =>
    call(context, cache, request as CallRequest, reply),
  );
  app.get(DOCUMENT, onDocument, async () => openApi(context, app.prefix));
  for (const path of [STREAM, METHOD, DOCUMENT]) {
    app.options(path, (request, reply) => {
      guard.screen(request);
      allowOrigin(request, reply);
      reply.code(204).headers(preflight()).send();
    });
  }
}

const HEADERS = ['authorization', 'cache-control', 'content-type', 'idempotency-key', 'last-event-id'];
const TRACE_HEADERS = ['traceparent', 'tracestate', 'baggage'];

const preflight = (): Record<string, string> => ({
  'access-control-allow-methods': 'GET, POST',
  'access-control-allow-headers': [...new Set([...HEADERS, ...TRACE_HEADERS, ...propagation.fields()])].join(', '),
  'access-control-max-age': '600',
});
