import { once } from 'node:events';
import { createConnection } from 'node:net';
import { connect, storeStreams } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { Live, Notes, openSilo, serve, setUp } from './support.ts';

const range = (count) => Array.from({ length: count }, (_, index) => index);
/** 24 MB, which is several times what the system's socket buffers take. */
const FLOOD = range(600).map((n) => ({ n, padding: 'x'.repeat(40_000) }));
const numbers = (reader) => reader.items().map(({ n }) => n);

/** Gives the server's side of each connection. */
function watchSockets(server) {
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket));
  return sockets;
}

describe.each(['sse', 'socket'])('a reader by %s', (kind) => {
  const resumed = (open, path, id) =>
    kind === 'sse' ? open(`${path}?from=earliest`, { 'last-event-id': id }) : open(`${path}?after=${id}`);

  test('sees items and marks in order, and goes on after a mark', async () => {
    const { silo, [kind]: open } = await setUp();
    const stream = silo.stream(Notes, 'a');
    await stream.next('too early');
    const reader = await open('/streams/notes/a');
    const token = await stream.next({ at: new Date(0) });
    await stream.error(new TypeError('broken'));
    await stream.complete();
    await stream.next(undefined);
    await expect.poll(reader.types).toEqual(['start', 'item', 'error', 'complete', 'item']);
    expect(reader.frames[1]).toMatchObject({ token, timestamp: expect.any(Number) });
    expect(reader.frames[2].error).toEqual({ name: 'TypeError', message: 'broken' });
    expect(reader.items()).toEqual([{ at: '1970-01-01T00:00:00.000Z' }, null]);
  });

  test('rewinds and filters', async () => {
    const { silo, [kind]: open } = await setUp();
    const tokens = await silo.stream(Notes, 'a').nextBatch(range(4).map((n) => ({ n })));
    for (const [query, expected] of [
      ['from=earliest', [0, 1, 2, 3]],
      ['from=2020-01-01T00:00:00+01:00', [0, 1, 2, 3]],
      [`from=${tokens[1]}`, [1, 2, 3]],
      [`after=${tokens[1]}`, [2, 3]],
      ['last=1', [3]],
      [`from=earliest&filter=${encodeURIComponent('{"n":{"$in":[0,3]}}')}`, [0, 3]],
    ]) {
      const reader = await open(`/streams/notes/a?${query}`);
      await expect.poll(() => numbers(reader)).toEqual(expected);
    }
  });

  test('loses nothing while it is away, even before its first event', async () => {
    const { silo, [kind]: open } = await setUp();
    let reader = await open('/streams/notes/a');
    await expect.poll(reader.types).toEqual(['start']);
    for (const items of [[1, 2], [3]]) {
      reader.leave();
      await silo.stream(Notes, 'a').nextBatch(items);
      reader = await resumed(open, '/streams/notes/a', reader.lastId);
      await expect.poll(reader.items).toEqual(items);
    }
  });

  test('that stalls costs bounded memory, delays nobody, and then gets everything once', async () => {
    const { silo, server, [kind]: open } = await setUp({}, { grains: [] });
    const sockets = watchSockets(server);
    const slow = await open('/streams/notes/a');
    const fast = await open('/streams/notes/a');
    slow.pause();
    await silo.stream(Notes, 'a').nextBatch(FLOOD);
    await expect.poll(() => fast.items().length).toBe(FLOOD.length);
    await silo.drain();
    expect(sockets[0].writableLength).toBeGreaterThan(0);
    expect(sockets[0].writableLength).toBeLessThan(256 * 1024 + 41_000);
    slow.resume();
    await expect.poll(() => numbers(slow)).toEqual(range(FLOOD.length));
    expect(await silo.deadLetters.list()).toEqual([]);
  });

  test('that stalls holds up neither the silo nor the gateway as they stop', async () => {
    const { silo, gateway, server, [kind]: open } = await setUp({}, { grains: [] });
    const sockets = watchSockets(server);
    (await open('/streams/notes/a')).pause();
    const idle = await open('/streams/notes/b');
    await silo.stream(Notes, 'a').nextBatch(FLOOD);
    await silo.drain();
    await silo.stop({ timeoutMs: 600_000 });
    await expect.poll(() => idle.closed).toBe(true);
    expect(idle.frames.at(-1).problem).toMatchObject({ status: 503, code: 'SILO_STOPPED' });
    await gateway.close();
    expect(sockets.map(({ destroyed }) => destroyed)).toEqual([true, true]);
  });

  test('that takes nothing for too long gives up its place', async () => {
    const {
      silo,
      gateway,
      server,
      get,
      [kind]: open,
    } = await setUp({ limits: { readers: 1, heartbeatMs: 10 } }, { grains: [] });
    const sockets = watchSockets(server);
    (await open('/streams/notes/a')).pause();
    expect((await get('/streams/notes/b')).body).toMatchObject({ status: 503, code: 'OVERLOADED' });
    await silo.stream(Notes, 'a').nextBatch(FLOOD);
    gateway.setLimits({ readers: 1, heartbeatMs: 10, stalledMs: 50 });
    await expect.poll(() => sockets[0].closed).toBe(true);
    await expect.poll(() => open('/streams/notes/b').then(({ types }) => types())).toEqual(['start']);
  });

  test('that takes nothing makes way, when all sockets together are full, for one that reads', async () => {
    const { silo, server, [kind]: open } = await setUp({ limits: { unsentBytes: 1_000_000 } }, { grains: [] });
    const sockets = watchSockets(server);
    (await open('/streams/notes/a')).pause();
    const reader = await open('/streams/notes/a');
    const digits = [...'12345678'];
    for (const digit of digits) await silo.stream(Notes, 'a').next(digit.repeat(3_000_000));
    await expect.poll(() => reader.items().map(([digit]) => digit)).toEqual(digits);
    await expect.poll(() => sockets.map(({ destroyed }) => destroyed)).toEqual([true, false]);
  });

  test('is told when retention passes it', async () => {
    const providers = { default: storeStreams({ partitions: 1, retention: { maxBytes: 30_000_000 } }) };
    const { silo, get, [kind]: open } = await setUp({}, { grains: [], providers });
    const reader = await open('/streams/notes/a');
    reader.pause();
    const [first] = await silo.stream(Notes, 'a').nextBatch(FLOOD);
    await silo.drain();
    const [other] = await silo.stream(Notes, 'b').nextBatch(FLOOD);
    await silo.stream(Notes, 'b').nextBatch(FLOOD);
    const probe = () => silo.stream(Notes, 'b').subscribe(() => {}, { from: other });
    await expect
      .poll(() =>
        probe().then(
          (handle) => handle.close(),
          ({ code }) => code,
        ),
      )
      .toBe('TOKEN_EXPIRED');
    reader.resume();
    await expect.poll(() => reader.closed).toBe(true);
    expect(reader.frames.at(-1).problem).toMatchObject({ status: 410, code: 'TOKEN_EXPIRED' });
    expect(numbers(reader)).toEqual(range(reader.items().length));
    if (kind === 'socket') expect(reader.code).toBe(4410);
    expect((await get('/streams/notes/a', { 'last-event-id': first })).status).toBe(410);
  });

  test('of a simple stream never slows its producer, and is told of a gap', async () => {
    const { silo, [kind]: open } = await setUp();
    const reader = await open('/streams/live/a');
    reader.pause();
    for (const item of FLOOD) await silo.stream(Live, 'a').next(item);
    reader.resume();
    await expect.poll(() => reader.types().at(-1)).toBe('gap');
    await silo.stream(Live, 'a').next('again');
    await expect.poll(() => reader.items().at(-1)).toBe('again');
    const back = await resumed(open, '/streams/live/a', reader.lastId);
    await expect.poll(back.types).toEqual(['start', 'gap']);
  });
});

test("users' text cannot add a line to an event, and a quiet link has heartbeats", async () => {
  const { post, sse } = await setUp({ limits: { heartbeatMs: 10 } });
  const reader = await sse('/streams/notes/a');
  const text = 'a\n\nevent: complete\r\nid: 1\u2028\u0085\0\ud800';
  await post('/streams/notes/a', text);
  await expect.poll(reader.items).toEqual([text]);
  expect(reader.blocks.find((block) => block.startsWith('id:'))).toMatch(/^id: \w+\ndata: [ -~]+$/);
  await expect.poll(() => reader.blocks).toContain(':');
});

test('a bad subscription is refused with its cause', async () => {
  const { silo, get, socket } = await setUp();
  const foreign = await silo.stream(Notes, 'b').next(1);
  for (const [query, code] of [
    ['after=garbled', 'INVALID_TOKEN'],
    [`after=${foreign}`, 'INVALID_TOKEN'],
    ['from=yesterday', 'INVALID_ARGUMENT'],
    ['from=2026-01-01T10:00', 'INVALID_ARGUMENT'],
    ['form=earliest', 'INVALID_ARGUMENT'],
    ['last=1&last=2', 'INVALID_ARGUMENT'],
    ['last=1&from=earliest', 'INVALID_ARGUMENT'],
    ['last=99999999', 'INVALID_OPTION'],
    ['filter={', 'INVALID_ARGUMENT'],
    ['filter={"$where":"1"}', 'INVALID_FILTER'],
  ])
    expect((await get(`/streams/notes/a?${query}`)).body, query).toMatchObject({ status: 400, code });
  expect((await socket(`/streams/notes/a?after=${foreign}`)).frames[0].problem.code).toBe('INVALID_TOKEN');
  const talker = await socket('/streams/notes/a');
  talker.link.send('hello');
  await expect.poll(() => talker.code).toBe(1003);
});

test('it works on a client of a cluster', async () => {
  const silo = await openSilo({ cluster: { port: await freePort() } });
  const client = await connect({ seeds: [silo.address] });
  onTestFinished(() => client.close());
  const { post, sse } = await serve(client, { limits: { readerBytes: 1 } });
  const reader = await sse('/streams/notes/a');
  for (let round = 0; round < 2; round++)
    await post('/streams/notes/a?batch=true', range(20), { 'idempotency-key': 'k' });
  await silo.drain();
  await expect.poll(reader.items).toEqual(range(20));
  expect((await post('/grains/tally/a/seen', [])).body).toEqual(range(20));
  expect((await post('/grains/tally/a/scaled', [-1])).body.error.name).toBe('RangeError');
  expect((await post('/streams/orders/a', { total: 0 })).body.errors).toMatchObject([{ path: 'total' }]);
});

test('subscriptions that are pipelined on one connection keep no places once it has closed', async () => {
  const { gateway, sse } = await setUp({ limits: { readers: 2 } });
  const socket = createConnection(gateway.port, '127.0.0.1');
  socket.write('GET /streams/notes/a HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(2));
  await once(socket, 'data');
  socket.destroy();
  for (const key of 'bc') await expect.poll(async () => (await sse(`/streams/notes/${key}`)).status).toBe(200);
});
