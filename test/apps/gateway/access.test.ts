import Fastify from 'fastify';
import { defineStream } from 'millrace';
import { gateway, startGateway } from 'millrace/gateway';
import { expect, onTestFinished, test } from 'vitest';
import { callerOf, exposed, Notes, Orders, openSilo, setUp, Tally } from './support.ts';

const bearer = (token) => ({ authorization: `Bearer ${token}` });

test('every route needs a listed token, which only a GET may have in its query', async () => {
  const { get, post, sse, socket } = await setUp({ tokens: ['right'] });
  for (const headers of [{}, bearer('wrong'), { authorization: 'Basic right' }]) {
    const answers = await Promise.all([
      post('/streams/notes/a', 1, headers),
      post('/streams/unlisted/a', 1, headers),
      post('/grains/tally/a/seen', [], headers),
      get('/streams/notes/a', headers),
      get('/openapi.json', headers),
    ]);
    for (const answer of answers)
      expect(answer).toMatchObject({ status: 401, headers: { 'www-authenticate': 'Bearer' } });
    await expect(socket('/streams/notes/a', headers)).rejects.toThrow(/401/);
  }
  expect((await post('/streams/notes/a?access_token=right', 1)).status).toBe(401);
  expect((await post('/streams/notes/a', 1, bearer('right'))).status).toBe(200);
  expect((await sse('/streams/notes/a?access_token=right')).status).toBe(200);
  expect((await socket('/streams/notes/a?access_token=right')).types()).toEqual(['start']);
});

test('the hook judges each stream and method, and only true lets a request in', async () => {
  const asked = [];
  const answers = { mine: async () => true, truthy: () => 'yes', broken: () => Promise.reject() };
  const { post, get, logger } = await setUp({
    tokens: { ann: 'a-token' },
    authorize: (request) => asked.push(request) && (answers[request.key]?.() ?? false),
  });
  const publish = async (key) => (await post(`/streams/notes/${key}`, 1, bearer('a-token'))).status;
  expect(await Promise.all(['mine', 'theirs', 'truthy', 'broken'].map(publish))).toEqual([200, 403, 403, 500]);
  expect(logger.lines).toHaveLength(1);
  asked.length = 0;
  await get('/streams/notes/x%2Fy', bearer('a-token'));
  await post('/grains/tally/z/seen', [], bearer('a-token'));
  expect(asked).toMatchObject([
    { action: 'subscribe', namespace: 'notes', key: 'x/y', caller: 'ann' },
    { action: 'call', type: 'tally', key: 'z', method: 'seen', token: 'a-token' },
  ]);
});

test('other sites and host names are refused unless they are listed', async () => {
  const origin = 'https://app.example';
  const { gateway, post, get, send, socket } = await setUp({ origins: [origin], hosts: ['api.example'] });
  const status = async (headers) => (await post('/streams/notes/a', 1, headers)).status;
  for (const headers of [{ origin: gateway.url }, { origin }, { host: 'API.example:80' }, { host: 'localhost:1' }])
    expect(await status(headers)).toBe(200);
  for (const headers of [{ origin: 'null' }, { origin: `${origin}.other.example` }, { host: 'other.example' }])
    expect(await status(headers)).toBe(403);
  await expect(socket('/streams/notes/a', { origin: 'https://other.example' })).rejects.toThrow(/403/);
  const embedded = { 'sec-fetch-mode': 'no-cors', 'sec-fetch-site': 'cross-site' };
  expect((await get('/openapi.json', embedded)).status).toBe(403);
  const allowed = { headers: { 'access-control-allow-origin': origin } };
  expect(await send('OPTIONS', '/streams/notes/a', undefined, { origin })).toMatchObject({ status: 204, ...allowed });
  expect(await post('/streams/unlisted/a', 1, { origin })).toMatchObject({ status: 404, ...allowed });
});

test("one caller's rate does not count against another", async () => {
  const { gateway, post } = await setUp({ tokens: ['a', 'b'], limits: { requestsPerSecond: 1 } });
  const as = (token) => post('/streams/notes/a', 1, bearer(token));
  await expect.poll(() => as('a')).toMatchObject({ status: 429, headers: { 'retry-after': '1' } });
  expect((await as('b')).status).toBe(200);
  gateway.setLimits({ requestsPerSecond: Infinity });
  expect((await as('a')).status).toBe(200);
});

test('each switch exposes one thing, and the OpenAPI document lists just those', async () => {
  const streams = [
    { stream: Notes, subscribe: true },
    { stream: Orders, publish: true },
  ];
  const { get, post } = await setUp({ streams, grains: [{ grain: Tally, methods: ['seen'] }] });
  expect((await post('/streams/notes/a', 1)).status).toBe(404);
  expect((await get('/streams/orders/a')).status).toBe(404);
  const { paths } = (await get('/openapi.json')).body;
  expect(
    Object.entries(paths).map(([path, { parameters, ...operations }]) => [path, ...Object.keys(operations)]),
  ).toEqual([
    ['/streams/notes/{key}', 'get'],
    ['/streams/orders/{key}', 'post'],
    ['/grains/tally/{key}/seen', 'post'],
  ]);
});

test('bad options are refused by name before it listens', async () => {
  const { silo, gateway } = await setUp();
  for (const [options, message] of [
    [{ host: '0.0.0.0' }, /tokens or an authorize hook/],
    [{ host: '::', tokens: [] }, /tokens or an authorize hook/],
    [{ token: 'x' }, /no option "token"/],
    [{ tokens: 'secret' }, /tokens must be/],
    [{ tokens: { ann: undefined } }, /tokens must be/],
    [{ origins: ['*'] }, /origins must be/],
    [{ tokens: new Set(['a']) }, /tokens must be an array or an object/],
    [{ limits: { readers: -1 } }, /limits.readers/],
    [{ streams: [Notes] }, /streams\[0\]/],
    [{ streams: [{ stream: defineStream('a.*') }] }, /pattern/],
    [{ grains: [{ grain: Tally, methods: ['sen'] }] }, /seen, scaled/],
    [{ grains: [{ grain: Tally, methods: [{ name: 'add', cacheMs: 5 }] }] }, /readOnly/],
    [{ port: gateway.port }, /ALREADY_RUNNING/],
  ])
    await expect(startGateway(silo, { port: 0, ...options })).rejects.toThrow(message);
});

test('further routes can share the guard and its errors', async () => {
  const extend = (app, access) =>
    app.get('/admin/hello', async (request) => {
      await access.check(request, { action: 'admin' });
      return { hello: true };
    });
  const { get } = await setUp({ tokens: ['right'], extend });
  expect((await get('/admin/hello')).body).toMatchObject({ status: 401, code: 'UNAUTHORIZED' });
  expect((await get('/admin/hello', bearer('right'))).body).toEqual({ hello: true });
});

test("as a plugin it serves under a prefix, leaves its host's routes alone, and lets it close", async () => {
  const app = Fastify();
  onTestFinished(() => app.close());
  app.post('/own', async ({ body }) => body);
  await app.register(gateway, { prefix: '/api', silo: await openSilo(), tokens: ['right'], ...exposed });
  const { post, sse, socket } = callerOf(await app.listen({ port: 0, host: '127.0.0.1' }));
  const readers = await Promise.all([sse, socket].map((open) => open('/api/streams/notes/a', bearer('right'))));
  await post('/api/streams/notes/a', 'hello', bearer('right'));
  for (const reader of readers) await expect.poll(reader.items).toEqual(['hello']);
  expect((await post('/own', { n: 1 })).body).toEqual({ n: 1 });
  await app.close();
  for (const reader of readers) await expect.poll(reader.types).toEqual(['start', 'item', 'problem']);
});

test('a plugin with no tokens or hook refuses what does not come in on loopback', async () => {
  const app = Fastify();
  onTestFinished(() => app.close());
  app.addHook('onRequest', async ({ socket, headers }) => {
    Object.assign(socket, { localAddress: headers['x-pretend'] });
  });
  await app.register(gateway, { silo: await openSilo() });
  const status = async (address) =>
    (await app.inject({ url: '/openapi.json', headers: { 'x-pretend': address } })).statusCode;
  expect([await status('::ffff:127.0.0.1'), await status('192.0.2.1')]).toEqual([200, 403]);
});
