import fc from 'fast-check';
import { storeStreams } from 'millrace';
import { expect, test } from 'vitest';
import { Messages } from '../../../apps/chat/streams.ts';
import { Client, chatSilo, join, numbered, serve, stored, tampered, UNLIMITED } from './support.ts';

test('a message reaches its own room, on every server, and no other', async () => {
  const silo = await chatSilo();
  const [one, two] = [await serve(silo), await serve(silo)];
  const [ada, bob, eve] = [
    await join(one, 'Ada'),
    await join(two, 'bob', { room: 'GENERAL' }),
    await join(one, 'eve', { room: 'other' }),
  ];
  await ada.say('<b>hello</b>\n🙂', 'first');
  await eve.say('elsewhere');

  const stamps = { token: expect.any(String), time: expect.any(Number) };
  const message = { ...stamps, id: 'first', user: 'Ada', text: '<b>hello</b>\n🙂', mentions: [] };
  await expect.poll(() => [ada.messages, bob.messages, eve.texts]).toEqual([[message], [message], ['elsewhere']]);
});

test('a newcomer gets the latest messages, whether or not the room was open', async () => {
  const silo = await chatSilo();
  await silo.stream(Messages, 'general').nextBatch(stored(numbered(130)));
  const server = await serve(silo);
  const first = await join(server, 'first');
  await first.say('message 130');
  await expect.poll(() => first.texts).toEqual(numbered(101, 30));
  const second = await join(server, 'second');
  await expect.poll(() => second.texts).toEqual(numbered(100, 31));
});

test('a socket resumes from any token with no gap or repeat, while messages keep coming', async () => {
  const silo = await chatSilo();
  const server = await serve(silo, { history: 5 });
  let rooms = 0;
  const resume = async (before, place, bursts, isOpen) => {
    const room = `room${rooms++}`;
    const stream = silo.stream(Messages, room);
    const tokens = await stream.nextBatch(stored(numbered(before)));
    const clients = isOpen ? [await join(server, 'regular', { room })] : [];
    const seen = place % before;
    const client = new Client(server, { name: 'back', room, after: tokens[seen] });
    let total = before;
    for (const burst of [...bursts, 1]) {
      await stream.nextBatch(stored(numbered(burst, total)));
      await new Promise(setImmediate);
      total += burst;
    }
    await expect.poll(() => client.texts.at(-1), { interval: 2 }).toBe(`message ${total - 1}`);
    await client.say(`message ${total}`);
    await expect.poll(() => client.texts, { interval: 2 }).toEqual(numbered(total - seen, seen + 1));
    for (const { socket } of [client, ...clients]) socket.terminate();
  };
  const bursts = fc.array(fc.integer({ min: 1, max: 80 }), { maxLength: 30, size: 'max' });
  await fc.assert(fc.asyncProperty(fc.integer({ min: 1, max: 400 }), fc.nat(), bursts, fc.boolean(), resume), {
    seed: 1,
    numRuns: 25,
  });
});

test('a room holds one subscription once its sockets have caught up, and none once they have left', async () => {
  const silo = await chatSilo();
  const signals = [];
  const host = tampered(silo, (stream, namespace) => ({
    subscribe(observer, options) {
      signals.push({ namespace, signal: options.signal });
      return stream.subscribe(observer, options);
    },
  }));
  const open = () => signals.filter(({ signal }) => !signal.aborted).map(({ namespace }) => namespace);
  const [after] = await silo.stream(Messages, 'general').nextBatch(stored(numbered(500)));
  const server = await serve(host);
  const clients = await Promise.all(['a', 'b', 'c'].map((name) => join(server, name, { after })));

  await expect.poll(() => clients.map(({ texts }) => texts)).toEqual(Array(3).fill(numbered(499, 1)));
  await expect.poll(() => open().filter((namespace) => namespace === Messages.namespace)).toHaveLength(1);
  for (const { socket } of clients) socket.close();
  await expect.poll(open).toEqual([]);
});

test('a message that is resent after a lost acknowledgement appears once, even through another server', async () => {
  const silo = await chatSilo();
  const [one, two] = [await serve(silo), await serve(silo)];
  const [ada, bob] = [await join(one, 'ada'), await join(two, 'bob')];
  ada.socket.pause();
  ada.send({ type: 'say', id: 'same', text: 'only once, @bob' });
  await expect.poll(() => bob.texts).toHaveLength(1);
  ada.socket.terminate();

  const again = await join(two, 'ada');
  expect(await again.say('only once, @bob', 'same')).toEqual({ type: 'ack', id: 'same' });
  await bob.say('ids belong to their user', 'same');
  await expect.poll(() => bob.texts).toEqual(['only once, @bob', 'ids belong to their user']);
  await silo.drain();
  await expect.poll(() => bob.last('inbox').unread).toBe(1);
});

test("a socket's messages keep their order, although those with mentions take longer", async () => {
  const ada = await join(await serve(await chatSilo(), UNLIMITED), 'ada');
  const texts = numbered(60).map((text, index) => (index % 3 === 0 ? `${text} @user${index}` : text));
  for (const [index, text] of texts.entries()) ada.send({ type: 'say', id: `id${index}`, text });
  await expect.poll(() => ada.texts).toEqual(texts);
});

test('a token that is garbled, or from another room, gives a reset and then the latest messages', async () => {
  const silo = await chatSilo();
  const server = await serve(silo);
  const [token] = await silo.stream(Messages, 'general').nextBatch(stored(numbered(3)));
  const [foreign] = await silo.stream(Messages, 'other').nextBatch(stored(['elsewhere']));
  for (const after of ['', 'nonsense', token.slice(0, -1), foreign]) {
    const client = await join(server, 'ada', { after });
    await expect.poll(() => client.texts).toEqual(numbered(3));
    const order = client.frames.filter(({ type }) => type === 'reset' || type === 'messages');
    expect(order[0]).toEqual({ type: 'reset', reason: 'invalid' });
  }
});

test('a token that retention has passed gives a reset that says so', async () => {
  const silo = await chatSilo({ default: storeStreams({ partitions: 1, retention: { maxBytes: 50_000 } }) });
  const stream = silo.stream(Messages, 'general');
  const [after] = await stream.nextBatch(stored(['long gone']));
  for (let from = 0; from < 3000; from += 100) await stream.nextBatch(stored(numbered(100, from)));
  await expect.poll(async () => (await silo.status()).providers.default.partitions[0].start).toBeGreaterThan(1);

  const client = await join(await serve(silo), 'ada', { after });
  await expect.poll(() => client.texts).toEqual(numbered(100, 2900));
  expect(client.all('reset')).toEqual([{ type: 'reset', reason: 'expired' }]);
});

test('while the log is down a message is put off and a join is turned away, and both work afterwards', async () => {
  const silo = await chatSilo();
  let isDown = false;
  const unlessDown = (method) => (isDown ? Promise.reject(new Error('down')) : method());
  const host = tampered(
    silo,
    (stream, namespace) =>
      namespace === Messages.namespace && {
        next: (...args) => unlessDown(() => stream.next(...args)),
        subscribe: (...args) => unlessDown(() => stream.subscribe(...args)),
      },
  );
  const errors = [];
  const server = await serve(host, {}, { onError: ({ message }) => errors.push(message) });
  const ada = await join(server, 'ada');
  isDown = true;
  expect(await ada.say('hello', 'id')).toMatchObject({ type: 'refused', retryMs: 1000 });
  const bob = new Client(server, { name: 'bob', room: 'other' });
  await expect.poll(() => bob.closed?.code).toBe(1013);
  expect(errors).toEqual(['down', 'down']);

  isDown = false;
  expect(await ada.say('hello', 'id')).toMatchObject({ type: 'ack' });
  expect(await (await join(server, 'bob', { room: 'other' })).say('hello')).toMatchObject({ type: 'ack' });
});
