import { embeddedStore } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { latch, setUp, Tally } from './support.ts';

const LINES = { 'content-type': 'application/x-ndjson' };
const seen = (silo, key = 'a') => silo.drain().then(() => silo.grain(Tally, key).seen());
const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);

test('events arrive one at a time, as an array and as lines, and an array alone is one event', async () => {
  const { silo, post, postText } = await setUp();
  expect((await post('/streams/notes/a', { n: 1 })).body).toEqual({ token: expect.any(String) });
  expect((await post('/streams/notes/a?batch=true', [2, null])).body.tokens).toHaveLength(2);
  expect((await postText('/streams/notes/a', '\ufeff4\r\n\r\n"é"', LINES)).body.tokens).toHaveLength(2);
  await post('/streams/notes/a', [6, 7]);
  expect((await post('/streams/notes/a?batch=true', [])).body).toEqual({ tokens: [] });
  expect(await seen(silo)).toEqual([{ n: 1 }, 2, null, 4, 'é', [6, 7]]);
});

test('any key and any field name is only text', async () => {
  const { silo, postText, post } = await setUp();
  for (const key of ['a/b?c#d %2F;', '界'.repeat(4096)]) {
    const path = encodeURIComponent(key);
    expect((await postText(`/streams/notes/${path}`, '{"__proto__":{"x":1}}')).status).toBe(200);
    await silo.drain();
    expect(JSON.stringify((await post(`/grains/tally/${path}/seen`, [])).body)).toBe('[{"__proto__":{"x":1}}]');
    expect(await seen(silo, key)).toHaveLength(1);
  }
});

test.each([
  ['memory', () => ({})],
  ['embedded', () => ({ store: embeddedStore({ dataDir: scratchDir() }) })],
])('a retry under an Idempotency-Key counts once on the %s store, for each caller', async (_, options) => {
  const { silo, post, postText } = await setUp({ tokens: { ann: 'a-token', bob: 'b-token' } }, options());
  const keyed = (key, token = 'a-token') => ({ authorization: `Bearer ${token}`, 'idempotency-key': key });
  await Promise.all([1, 2, 3].map(() => post('/streams/notes/a', 'one', keyed('k#0'))));
  for (let round = 0; round < 2; round++) {
    await post('/streams/notes/a?batch=true', ['two', 'three'], keyed('k'));
    await postText('/streams/notes/a', '4\n5\n', { ...LINES, ...keyed('x'.repeat(256)) });
    await post('/streams/notes/a', 'bob', keyed('k#0', 'b-token'));
  }
  expect(await seen(silo)).toEqual(['one', 'two', 'three', 4, 5, 'bob']);
});

test('bad input gets a problem that names the cause, and publishes nothing', async () => {
  const { silo, postText, logger } = await setUp({ limits: { bodyBytes: 1000, batchEvents: 3, depth: 5 } });
  const cases = [
    ['notes/a', '{"a":', {}, 400, /not JSON/],
    ['notes/a', '', {}, 400, /not JSON/],
    ['notes/a', '1e999', {}, 400, /too large/],
    ['notes/a', Buffer.from([0x22, 0xff, 0x22]), {}, 400, /UTF-8/],
    ['notes/a', '1\n\n{\n', LINES, 400, /Line 3/],
    ['notes/a', nested(6), {}, 400, /nests/],
    ['notes/a', `"${'x'.repeat(999)}"`, {}, 413, /1000 bytes/],
    ['notes/a', '1\n2\n3\n4', LINES, 413, /3 events/],
    ['notes/a?batch=true', '[1,2,3,4]', {}, 413, /3 events/],
    ['notes/a?batch=true', '{}', {}, 400, /array/],
    ['notes/a?bach=true', '[1]', {}, 400, /"bach"/],
    ['notes/a', '1', { 'content-type': 'text/plain' }, 415, /application\/json/],
    ['notes/a', '1', { 'content-encoding': 'gzip' }, 415, /Encoding/],
    ['notes/a', '1', { 'idempotency-key': 'x'.repeat(257) }, 400, /256/],
    [`notes/${'k'.repeat(4097)}`, '1', {}, 400, /4096/],
    ['notes/%ff', '1', {}, 400, /percent/],
    ['orders/a?batch=true', '[{"total":1},{"total":-1}]', {}, 422, /total/],
    ['unlisted/a', '1', {}, 404, /"unlisted"/],
    ['notes/a/b', '1', {}, 404, /openapi/],
  ];
  for (const [path, text, headers, status, detail] of cases) {
    expect(await postText(`/streams/${path}`, text, headers), path).toMatchObject({
      status,
      headers: { 'content-type': expect.stringContaining('application/problem+json') },
      body: { status, detail: expect.stringMatching(detail) },
    });
  }
  expect((await postText('/streams/notes/a?batch=true', `[${nested(5)}]`)).status).toBe(200);
  expect(await seen(silo)).toHaveLength(1);
  expect(logger.lines).toEqual([]);
});

test('a body of unstated length is cut off at the limit, which can change while it runs', async () => {
  const { gateway, postText } = await setUp({ limits: { bodyBytes: 10, pendingBytes: 20 } });
  const send = () => postText('/streams/notes/a', '"12345671234567"', { 'transfer-encoding': 'chunked' });
  for (let round = 0; round < 4; round++) expect((await send()).status).toBe(413);
  expect(() => gateway.setLimits({ bodyBytes: 20, depth: 0 })).toThrow(/limits.depth/);
  expect((await send()).status).toBe(413);
  gateway.setLimits({ bodyBytes: 20 });
  expect((await send()).status).toBe(200);
});

test('an offer to upgrade to HTTP/2 is passed over', async () => {
  const { silo, post } = await setUp();
  const offer = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AAMAAABk' };
  expect((await post('/streams/notes/a', 'hello', offer)).status).toBe(200);
  expect(await seen(silo)).toEqual(['hello']);
});

test('too much pending work gets 503, and close lets what was begun finish', async () => {
  const { gateway, server, post } = await setUp({ limits: { pendingRequests: 1 } });
  let open = () => {};
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  Object.assign(latch, { entered: 0, opened });
  onTestFinished(() => open());
  const waiting = post('/grains/tally/a/wait', []);
  await expect.poll(() => latch.entered).toBe(1);
  expect(await post('/streams/notes/b', 1)).toMatchObject({
    status: 503,
    headers: { 'retry-after': '1' },
    body: { code: 'OVERLOADED' },
  });
  const closing = gateway.close();
  await expect.poll(() => server.listening).toBe(false);
  open();
  expect((await waiting).status).toBe(200);
  await closing;
});

test('a stopped silo gives 503, and the log has neither the key nor the token', async () => {
  const { silo, post, logger } = await setUp({ tokens: ['hush'] });
  await silo.stop();
  const answer = await post('/streams/notes/private', 1, { authorization: 'Bearer hush' });
  expect(answer).toMatchObject({ status: 503, body: { code: 'SILO_STOPPED' } });
  expect(logger.lines).toHaveLength(1);
  expect(JSON.stringify(logger.lines)).not.toMatch(/hush|private/);
});

test('a caller that is still sending a huge body gets to read the refusal', async () => {
  const { gateway, postText } = await setUp({ limits: { bodyBytes: 1000 } });
  const request = { method: 'POST', headers: { 'content-type': 'application/json' }, body: Buffer.alloc(8_000_000) };
  for (let round = 0; round < 5; round++) {
    const response = await fetch(`${gateway.url}/streams/notes/a`, request);
    expect(await response.json()).toMatchObject({ status: 413 });
    expect((await postText('/streams/notes/a', request.body, { connection: 'close' })).status).toBe(413);
  }
});
