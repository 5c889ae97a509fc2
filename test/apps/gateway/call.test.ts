import { expect, test } from 'vitest';
import { setUp, Tally } from './support.ts';

test('listed methods take and give JSON, and no other can be called', async () => {
  const { post, send } = await setUp();
  expect(await post('/grains/tally/a/add', [{ n: 1 }])).toMatchObject({ status: 200, body: null });
  expect((await send('POST', '/grains/tally/a/seen')).body).toEqual([{ n: 1 }]);
  expect((await post('/grains/tally/a/oddities', [])).body).toEqual([
    '1970-01-01T00:00:00.000Z',
    '1180591620717411303424',
    [[1, ['a']]],
    'AQI=',
    'NaN',
    { type: 'tally', key: 'other' },
  ]);
  for (const path of ['tally/a/secret', 'tally/a/constructor', 'tally/a/__proto__', 'nobody/a/seen'])
    expect((await post(`/grains/${path}`, [])).status).toBe(404);
  expect((await post('/grains/tally/a/add', { n: 1 })).body.detail).toMatch(/array of arguments/);
  expect((await post('/grains/tally/a/add', [2], { 'idempotency-key': 'k' })).status).toBe(400);
  expect((await post('/grains/tally/a/seen', [])).body).toHaveLength(1);
});

test("'all' lists a class's own methods, without its hooks and generators", async () => {
  const { get } = await setUp({ streams: [], grains: [{ grain: Tally, methods: 'all' }] });
  const names = Object.keys((await get('/openapi.json')).body.paths).map((path) => path.split('/').at(-1));
  expect(names).toEqual(['seen', 'scaled', 'add', 'oddities', 'wait', 'secret']);
});

test("a grain's error comes with its name and message, and no stack", async () => {
  const { post } = await setUp();
  const { status, body } = await post('/grains/tally/a/scaled', [-1]);
  expect([status, body.code]).toEqual([422, 'GRAIN_ERROR']);
  expect(body.error).toEqual({ name: 'RangeError', message: 'The factor is negative.' });
  expect((await post('/grains/tally/a/scaled', [-1])).headers['cache-status']).toMatch(/miss/);
});

test('a cached answer is kept for its key and arguments, behind the hook, within the size limit', async () => {
  const { gateway, post } = await setUp({ authorize: ({ token }) => token === undefined });
  const scaled = async (key, factor, headers) => (await post(`/grains/tally/${key}/scaled`, [factor], headers)).body;
  await post('/grains/tally/a/add', [1]);
  expect(await scaled('a', 10)).toBe(10);
  await post('/grains/tally/a/add', [1]);
  expect([await scaled('a', 10), await scaled('a', 7), await scaled('b', 10)]).toEqual([10, 14, 0]);
  expect(await scaled('a', 10, { authorization: 'Bearer stranger' })).toMatchObject({ status: 403 });
  expect(await scaled('a', 10, { 'cache-control': 'no-cache' })).toBe(20);
  gateway.setLimits({ cacheBytes: 300 });
  await scaled('a', 10);
  await post('/grains/tally/a/add', [1]);
  expect(await scaled('a', 10)).toBe(20);
  await scaled('c', 1);
  expect(await scaled('a', 10)).toBe(30);
});

test('a cached answer expires', async () => {
  const { silo, post } = await setUp({ grains: [{ grain: Tally, methods: [{ name: 'scaled', cacheMs: 20 }] }] });
  expect((await post('/grains/tally/a/scaled', [1])).body).toBe(0);
  await silo.grain(Tally, 'a').add(1);
  await expect.poll(async () => (await post('/grains/tally/a/scaled', [1])).body).toBe(1);
});
