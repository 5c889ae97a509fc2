import type { Context } from './context.ts';
import type { Method } from './exposure.ts';

const text = { type: 'string' };
const json = (schema: object): object => ({ 'application/json': { schema } });
const parameter = (place: string, name: string, description: string, schema: object = text): object => ({
  in: place,
  name,
  description,
  schema,
  required: place === 'path',
});

const KEY = parameter('path', 'key', 'The key, percent-encoded.', { ...text, minLength: 1, maxLength: 4096 });
const FAILURE = { default: { $ref: '#/components/responses/Problem' } };

const publishing = (namespace: string): object => ({
  operationId: `publish ${namespace}`,
  summary: `Publish to ${namespace}`,
  parameters: [
    parameter('query', 'batch', 'The body is a JSON array of events.', { type: 'boolean' }),
    parameter('header', 'Idempotency-Key', 'A retry with the same key counts once.', { ...text, maxLength: 256 }),
  ],
  requestBody: { required: true, content: { ...json({}), 'application/x-ndjson': { schema: text } } },
  responses: {
    200: {
      description: 'Published. One event gives a token, and a batch gives tokens.',
      content: json({ type: 'object', properties: { token: text, tokens: { type: 'array', items: text } } }),
    },
    ...FAILURE,
  },
});

const subscribing = (namespace: string): object => ({
  operationId: `subscribe ${namespace}`,
  summary: `Subscribe to ${namespace}, by Server-Sent Events or WebSocket`,
  parameters: [
    parameter('query', 'from', 'latest, earliest, an ISO 8601 time or a token.'),
    parameter('query', 'after', 'The last token that was received.'),
    parameter('query', 'last', 'Begin with this many of the latest items.', { type: 'integer', minimum: 0 }),
    parameter('query', 'filter', 'A MongoDB-style query, as JSON.'),
    parameter('header', 'Last-Event-ID', 'The same as after. It replaces from, after and last.'),
  ],
  responses: {
    101: { description: 'A WebSocket, with one JSON frame in each message.' },
    200: { description: 'One JSON frame in each event.', content: { 'text/event-stream': { schema: text } } },
    ...FAILURE,
  },
});

const calling = (type: string, name: string, { cacheMs }: Method): object => ({
  operationId: `call ${type} ${name}`,
  summary: `Call ${name} on a ${type} grain`,
  description: cacheMs === undefined ? undefined : `The answer may be up to ${cacheMs} ms old.`,
  requestBody: { description: 'The arguments.', content: json({ type: 'array', items: {} }) },
  responses: { 200: { description: 'The result.', content: json({}) }, ...FAILURE },
});

/** An OpenAPI 3.1 document of what is exposed. */
export function openApi({ exposure, guard }: Context, prefix: string): object {
  const paths: Record<string, object> = {};
  for (const [namespace, { publish, subscribe }] of exposure.streams) {
    if (!publish && !subscribe) continue;
    paths[`/streams/${encodeURIComponent(namespace)}/{key}`] = {
      parameters: [KEY],
      ...(publish && { post: publishing(namespace) }),
      ...(subscribe && { get: subscribing(namespace) }),
    };
  }
  for (const [type, methods] of exposure.grains) {
    for (const [name, method] of methods) {
      const path = `/grains/${encodeURIComponent(type)}/{key}/${encodeURIComponent(name)}`;
      paths[path] = { parameters: [KEY], post: calling(type, name, method) };
    }
  }
  const problem = {
    type: 'object',
    required: ['status', 'code', 'detail'],
    properties: { type: text, title: text, status: { type: 'integer' }, code: text, detail: text },
  };
  return {
    openapi: '3.1.0',
    info: { title: 'Millrace gateway', version: '1' },
    servers: [{ url: prefix || '/' }],
    security: guard.isOpen ? [] : [{ bearer: [] }],
    paths,
    components: {
      securitySchemes: { bearer: { type: 'http', scheme: 'bearer' } },
      responses: {
        Problem: { description: 'A refusal or failure.', content: { 'application/problem+json': { schema: problem } } },
      },
    },
  };
}
