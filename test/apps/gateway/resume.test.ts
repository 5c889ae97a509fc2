import { connect, storeStreams } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { Notes, openSilo, serve } from './support.ts';

const range = (count) => Array.from({ length: count }, (_, index) => index);
const smallLog = (options) =>
  openSilo({
    grains: [],
    providers: { default: storeStreams({ partitions: 1, retention: { maxBytes: 2 ** 20 } }) },
    ...options,
  });

/** Publishes to another stream until retention has dropped all that was there. */
async function overrun(silo) {
  const busy = silo.stream(Notes, 'busy');
  const first = await busy.next(0);
  const probe = async () => {
    await busy.next('x'.repeat(200_000));
    await silo.drain();
    await (await busy.subscribe(() => {}, { from: first })).close();
  };
  await expect.poll(() => probe().catch(({ code }) => code)).toBe('TOKEN_EXPIRED');
}

describe.each(['sse', 'socket'])('a reader by %s', (kind) => {
  const back = (open, path, id) =>
    kind === 'sse' ? open(path, { 'last-event-id': id }) : open(`${path.split('?')[0]}?after=${id}`);

  test('that leaves with only the start frame gets all that it asked for and all since', async () => {
    const silo = await smallLog();
    const { [kind]: open } = await serve(silo);
    for (const [key, query, before, kept] of [
      ['a', 'last=2', [], []],
      ['b', 'last=0', ['x'], []],
      ['c', 'last=2', ['x', 'y', 'z'], ['y', 'z']],
      ['d', 'from=2999-01-01', ['x'], []],
      ['e', 'from=latest', ['x'], []],
    ]) {
      const path = `/streams/notes/${key}?${query}`;
      await silo.stream(Notes, key).nextBatch(before);
      const first = await open(path);
      await expect.poll(() => first.types()[0]).toBe('start');
      first.leave();
      await silo.stream(Notes, key).nextBatch(range(5));
      const { token } = first.frames[0];
      for (const reader of [await back(open, path, token), await open(`/streams/notes/${key}?from=${token}`)])
        await expect.poll(reader.items).toEqual([...kept, ...range(5)]);
    }
  });

  test('of a quiet stream resumes after retention has passed its last event', async () => {
    const silo = await smallLog();
    const { get, [kind]: open } = await serve(silo, { limits: { heartbeatMs: 10 } });
    const alarms = silo.stream(Notes, 'alarms');
    const reader = await open('/streams/notes/alarms');
    const stale = await alarms.next('first');
    await overrun(silo);
    await silo.drain();
    const { frames } = await open('/streams/notes/alarms');
    await expect.poll(() => frames.length > 0 && reader.lastId === frames[0].token).toBe(true);
    reader.leave();
    await alarms.next('second');
    const again = await back(open, '/streams/notes/alarms', reader.lastId);
    await expect.poll(() => [...reader.items(), ...again.items()]).toEqual(['first', 'second']);
    for (const id of [stale, reader.frames[0].token])
      expect((await get('/streams/notes/alarms', { 'last-event-id': id })).status).toBe(410);
  });
});

test('a reader of a gateway on a client can resume from its start frame', async () => {
  const silo = await openSilo({ grains: [], cluster: { port: await freePort() } });
  const client = await connect({ seeds: [silo.address] });
  onTestFinished(() => client.close());
  const { socket } = await serve(client);
  await silo.stream(Notes, 'a').nextBatch(['x', 'y']);
  const [{ token }] = (await socket('/streams/notes/a?last=1')).frames;
  await silo.stream(Notes, 'a').nextBatch(range(3));
  await expect.poll((await socket(`/streams/notes/a?after=${token}`)).items).toEqual(['y', 0, 1, 2]);
});

test('a reader is given its position when the gateway closes', async () => {
  const silo = await smallLog();
  const { gateway, sse } = await serve(silo);
  const reader = await sse('/streams/notes/alarms');
  await silo.stream(Notes, 'busy').next(1);
  await silo.drain();
  await gateway.close();
  await expect.poll(reader.types).toEqual(['start', 'position', 'problem']);
});

test('a reader that has only a time to come back with is told of a gap once retention has passed it', async () => {
  const silo = await smallLog();
  await overrun(silo);
  await silo.stream(Notes, 'alarms').next('kept');
  const reader = await (await serve(silo)).sse('/streams/notes/alarms', { 'last-event-id': '2020-01-01' });
  await expect.poll(reader.types).toEqual(['start', 'gap', 'item']);
});

test('positions do not keep a WebSocket open that answers no ping', async () => {
  const silo = await smallLog();
  const { server, socket } = await serve(silo, { limits: { heartbeatMs: 30, stalledMs: 100 } });
  const sockets = [];
  server.on('connection', (each) => sockets.push(each));
  (await socket('/streams/notes/alarms')).pause();
  const busy = silo.stream(Notes, 'busy');
  await expect.poll(() => busy.next(1).then(() => sockets[0].destroyed), { interval: 1 }).toBe(true);
});
