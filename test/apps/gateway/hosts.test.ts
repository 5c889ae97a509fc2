import { once } from 'node:events';
import { connect } from 'node:http2';
import Fastify from 'fastify';
import { gateway } from 'millrace/gateway';
import { expect, onTestFinished, test, vi } from 'vitest';
import { callerOf, exposed, Notes, openSilo, Tally } from './support.ts';

const JSON_TYPE = { 'content-type': 'application/json' };

async function overHttp2(options = {}) {
  const silo = await openSilo();
  const app = Fastify({ http2: true });
  const seen = { bodies: 0, errors: [] };
  app.addHook('onRequest', async ({ raw }) => void raw.once('resume', () => raw.once('data', () => seen.bodies++)));
  app.addHook('onError', async (_request, _reply, error) => void seen.errors.push(error.message));
  await app.register(gateway, { silo, ...exposed, ...options });
  const session = connect(await app.listen({ host: '127.0.0.1', port: 0 }));
  onTestFinished(() => {
    session.destroy();
    return app.close();
  });
  const begin = (path, headers) => session.request({ ':path': path, ...headers }).setEncoding('utf8');
  const post = async (path, body, headers = JSON_TYPE) => {
    const request = begin(path, { ':method': 'POST', ...headers }).end(body);
    const [{ ':status': status }] = await once(request, 'response');
    return { status, body: JSON.parse((await request.toArray()).join('')) };
  };
  return { silo, seen, begin, post };
}

test('an HTTP/2 host serves publishes, calls and feeds, and checks the authority', async () => {
  const warn = vi.spyOn(process, 'emitWarning');
  onTestFinished(() => warn.mockRestore());
  const { silo, begin, post } = await overHttp2({ limits: { readers: 1, readerBytes: 1000 } });
  let text = '';
  const feed = begin('/streams/notes/a?from=earliest').on('data', (chunk) => {
    text += chunk;
  });
  const items = [...'12345678'].map((digit) => digit.repeat(40_000));
  expect((await post('/streams/notes/a?batch=true', JSON.stringify(items))).status).toBe(200);
  await expect.poll(() => text.match(/(?<="item":")\d/g)?.join('')).toBe('12345678');
  await silo.drain();
  expect(await post('/grains/tally/a/seen', undefined, {})).toEqual({ status: 200, body: items });
  expect((await post('/streams/notes/a', '1', { ...JSON_TYPE, ':authority': 'other.example' })).status).toBe(403);
  feed.close();
  await expect.poll(async () => (await once(begin('/streams/notes/b'), 'response'))[0][':status']).toBe(200);
  expect(warn).not.toHaveBeenCalled();
});

test('over HTTP/2, a body with no type is refused, and one that is cut short is not published', async () => {
  const { silo, seen, begin, post } = await overHttp2();
  const headers = { ':method': 'POST', 'content-type': 'application/x-ndjson' };
  for (const [index, reason] of [new Error('Gone.'), undefined].entries()) {
    const request = begin('/streams/notes/a', headers).on('error', () => {});
    request.write('1\n2');
    await expect.poll(() => seen.bodies).toBe(index + 1);
    request.destroy(reason);
    await expect.poll(() => seen.errors[index]).toBe('The body was cut short.');
  }
  expect((await post('/grains/tally/a/add', '[1]', {})).status).toBe(415);
  await silo.drain();
  expect(await silo.grain(Tally, 'a').seen()).toEqual([]);
});

test('two plugins on one host each take their own WebSockets, and other offers to upgrade are declined', async () => {
  const silo = await openSilo();
  const app = Fastify();
  onTestFinished(() => app.close());
  app.post('/own', async ({ body }) => body);
  for (const name of ['one', 'two'])
    await app.register(gateway, { prefix: `/${name}`, silo, tokens: [name], ...exposed });
  const { post, socket } = callerOf(await app.listen({ port: 0, host: '127.0.0.1' }));
  expect((await post('/own', [1], { connection: 'Upgrade', upgrade: 'h2c' })).body).toEqual([1]);
  await silo.stream(Notes, 'a').next('hello');
  for (const name of ['one', 'two']) {
    const reader = await socket(`/${name}/streams/notes/a?last=1&access_token=${name}`);
    await expect.poll(reader.items).toEqual(['hello']);
  }
  await expect(socket('/two/streams/notes/a?access_token=one')).rejects.toThrow(/401/);
});
