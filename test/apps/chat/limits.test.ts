import { once } from 'node:events';
import { request } from 'node:http';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Messages } from '../../../apps/chat/streams.ts';
import { Client, chatSilo, join, numbered, serve, stored, tampered } from './support.ts';

async function fetchWith({ port }, path, headers = {}, method = 'GET') {
  const [response] = await once(request({ host: '127.0.0.1', port, path, headers, method }).end(), 'response');
  return { status: response.statusCode, headers: response.headers, body: (await response.toArray()).join('') };
}

test('an invalid message is refused with its reason, and the socket goes on', async () => {
  const ada = await join(await serve(await chatSilo()), 'ada');
  const crowd = Array.from({ length: 21 }, (_, index) => `@user${index}`).join(' ');
  for (const [text, reason] of [
    ['x'.repeat(2001), 'at most 2,000 characters'],
    [' \n', 'needs some text'],
    [42, 'needs some text'],
    [undefined, 'needs some text'],
    ['bell\u0007', 'control characters'],
    ['half \ud83d', 'broken Unicode'],
    [crowd, 'at most 20 people'],
  ]) {
    expect(await ada.say(text, 'id')).toEqual({ type: 'refused', id: 'id', reason: expect.stringContaining(reason) });
  }
  expect((await ada.say('fine', 'no spaces')).reason).toContain('An id must be');
  await ada.say('🙂'.repeat(2000));
  await expect.poll(() => ada.texts).toEqual(['🙂'.repeat(2000)]);
});

test('the stream itself refuses an invalid message, whoever publishes it', async () => {
  const stream = (await chatSilo()).stream(Messages, 'general');
  await expect(stream.nextBatch(stored(['x'.repeat(2001)]))).rejects.toMatchObject({ code: 'INVALID_EVENT' });
});

test.each([
  ['not JSON', '{', 1007],
  ['null', 'null', 1007],
  ['of no known type', '{"type":"shout"}', 1007],
  ['binary', Buffer.from('{"type":"typing"}'), 1007],
  ['too large', JSON.stringify({ type: 'say', id: 'id', text: 'x'.repeat(33_000) }), 1009],
])('a frame that is %s closes its own socket only', async (_, frame, code) => {
  const server = await serve(await chatSilo());
  const [ada, bob] = [await join(server, 'ada'), await join(server, 'bob')];
  ada.socket.send(frame);
  await expect.poll(() => ada.closed?.code).toBe(code);
  expect(await bob.say('still here')).toMatchObject({ type: 'ack' });
});

test('messages beyond the burst are put off, and a flood of frames closes the socket', async () => {
  const limits = { messageBurst: 3, messagesPerSecond: 0, frameBurst: 10, framesPerSecond: 0 };
  const server = await serve(await chatSilo(), limits);
  const [ada, bob] = [await join(server, 'ada'), await join(server, 'bob')];
  const answers = await Promise.all(numbered(4).map((text) => ada.say(text)));
  expect(answers.map(({ type }) => type)).toEqual(['ack', 'ack', 'ack', 'refused']);
  expect(answers[3]).toMatchObject({ reason: 'You are sending messages too fast.', retryMs: 1000 });
  for (let count = 0; count < 7; count++) ada.send({ type: 'typing' });
  await expect.poll(() => ada.closed).toEqual({ code: 1008, reason: 'Too many frames.' });
  await bob.say('mine');
  await expect.poll(() => bob.texts).toEqual([...numbered(3), 'mine']);
});

test('a socket may have only so many messages waiting for a slow log', async () => {
  const stuck = (_, namespace) => namespace === Messages.namespace && { next: () => new Promise(() => {}) };
  const ada = await join(await serve(tampered(await chatSilo(), stuck), { unacknowledged: 2 }), 'ada');
  for (const id of ['a', 'b', 'c']) ada.send({ type: 'say', id, text: 'hello' });
  await expect.poll(() => ada.all('refused')).toMatchObject([{ id: 'c', retryMs: 1000 }]);
});

test('a bad name, and a socket or a room too many, are turned away with the reason', async () => {
  const server = await serve(await chatSilo(), { sockets: 2, rooms: 1 });
  const refusal = async (query) => {
    const client = new Client(server, query);
    await expect.poll(() => client.closed).toBeDefined();
    return `${client.closed.code} ${client.closed.reason}`;
  };
  for (const name of ['', '<b>', 'two words', 'x'.repeat(33), 'a\n']) {
    expect(await refusal({ name, room: 'general' })).toMatch(/^4400 A name must be 1 to 32/);
  }
  expect(await refusal({ name: 'ada' })).toMatch(/^4400 A room must be 1 to 32/);
  await join(server, 'ada');
  await expect.poll(() => refusal({ name: 'bob', room: 'other' })).toBe('1013 The server has too many rooms open.');
  await join(server, 'bob');
  expect(await refusal({ name: 'eve', room: 'general' })).toBe('1013 The server is full.');
});

test('a socket that stops reading is cut off while the room goes on, and loses nothing by it', async () => {
  const silo = await chatSilo();
  const server = await serve(silo, { unreadBytes: 2 ** 20, pingMs: 3_600_000 });
  const [reader, stalled] = [await join(server, 'reader'), await join(server, 'stalled')];
  await reader.say('first');
  await expect.poll(() => stalled.token).toBeDefined();
  await expect.poll(() => reader.last('presence').count).toBe(2);
  stalled.socket.pause();

  // How much the kernel holds for a socket varies, so this goes on until the cut, within a bound.
  let sent = 1;
  while (reader.last('presence').count === 2 && sent < 10_000) {
    await silo.stream(Messages, 'general').nextBatch(stored(numbered(50, sent).map((text) => text.padEnd(2000, '€'))));
    sent += 50;
    await expect.poll(() => reader.messages.length, { interval: 2 }).toBe(sent);
  }
  await expect.poll(() => reader.last('presence').users).toEqual(['reader']);

  stalled.socket.resume();
  await expect.poll(() => stalled.closed?.code).toBe(1006);
  expect(stalled.messages.length).toBeLessThan(sent);
  const again = await join(server, 'stalled', { after: stalled.token });
  await expect.poll(() => stalled.messages.length + again.messages.length).toBe(sent);
  const tokens = (...clients) => clients.flatMap(({ messages }) => messages.map(({ token }) => token));
  expect(tokens(stalled, again)).toEqual(tokens(reader));
});

test('a socket that answers no ping is cut off, even in a quiet room', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => vi.useRealTimers());
  const pingMs = 3_600_000;
  const server = await serve(await chatSilo(), { pingMs });
  const [ada, silent] = [await join(server, 'ada'), await join(server, 'silent', {}, { autoPong: false })];
  vi.advanceTimersByTime(pingMs);
  await expect.poll(() => ada.last('pulse')).toBeDefined();
  // An answer to a later frame shows that the server has read her pong.
  await ada.say('still here');
  expect(silent.closed).toBeUndefined();
  vi.advanceTimersByTime(pingMs);
  await expect.poll(() => silent.closed?.code).toBe(1006);
  expect(await ada.say('and still')).toMatchObject({ type: 'ack' });
});

test('the page comes with a strict policy, and nothing else is served', async () => {
  const server = await serve(await chatSilo());
  const page = await fetchWith(server, '/?from=a-link');
  expect(page).toMatchObject({ status: 200, body: expect.stringContaining('<title>Millrace chat') });
  expect(page.headers['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';/);
  expect((await fetchWith(server, '/main.js')).headers['content-type']).toContain('text/javascript');
  for (const path of ['/../server.ts', '/%2e%2e/server.ts', '//', '/socket']) {
    expect((await fetchWith(server, path)).status).toBe(404);
  }
  expect((await fetchWith(server, '/', {}, 'POST')).status).toBe(405);
});

test('only known host names and origins are answered', async () => {
  const server = await serve(await chatSilo(), {}, { origins: ['https://chat.example'] });
  const own = `127.0.0.1:${server.port}`;
  const upgrade = async (headers) => {
    const { socket } = new Client(server, { name: 'ada', room: 'general' }, { headers });
    return once(socket, 'open').then(
      () => 101,
      ({ message }) => Number(message.slice(-3)),
    );
  };
  for (const host of [own, `localhost:${server.port}`, `[::1]:${server.port}`, 'chat.example']) {
    expect((await fetchWith(server, '/', { host })).status).toBe(200);
  }
  for (const host of ['other.example', 'localhost.other.example', 'other.example@localhost']) {
    expect(await fetchWith(server, '/', { host })).toMatchObject({
      status: 403,
      body: expect.stringContaining('--origin'),
    });
    expect(await upgrade({ host, origin: `http://${host}` })).toBe(403);
  }
  for (const origin of [`http://${own}`, 'https://chat.example']) expect(await upgrade({ origin })).toBe(101);
  for (const origin of ['https://other.example', 'http://chat.example', 'http://127.0.0.1:1', 'null']) {
    expect(await upgrade({ origin })).toBe(403);
  }
});
