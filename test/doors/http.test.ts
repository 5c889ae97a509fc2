import { expect, test } from 'vitest';
import { callerOf } from '../apps/gateway/support.ts';
import { emptyObjects, MIB, range, smallSilo } from './support.ts';

const LINES = { 'content-type': 'application/x-ndjson' };
const UPGRADE = `Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${'A'.repeat(22)}==\r\n`;

const getting = (path, headers = '') => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n${headers}\r\n`;
const statuses = (answers) => new Set(answers.map(({ status }) => status));
const refusal = (status, code, detail) => ({ status, body: { code, detail: expect.stringMatching(detail) } });

test('a request that is past a limit is refused with its cause', async () => {
  const silo = await smallSilo();
  const filter = (query) => `/streams/plain/a?filter=${encodeURIComponent(query)}`;
  const posts = [
    ['/streams/counted/a', emptyObjects(5_000_000), refusal(413, 'TOO_LARGE', /once parsed.*pendingBytes/)],
    ['/streams/counted/a', '['.repeat(15 * MIB), refusal(413, 'TOO_LARGE', /once parsed/)],
    ['/streams/counted/a', `${'['.repeat(1e5)}${']'.repeat(1e5)}`, refusal(400, 'INVALID_ARGUMENT', /nests/)],
    ['/streams/counted/a', ' '.repeat(16 * MIB + 1), refusal(413, 'TOO_LARGE', /16777216 bytes/)],
    ['/grains/tally/a/hold', emptyObjects(5_000_000), refusal(413, 'TOO_LARGE', /once parsed/)],
  ];
  for (const [path, body, expected] of posts) expect(await silo.post(path, body)).toMatchObject(expected);
  const gets = [
    [filter('{"$where":"for(;;);"}'), refusal(400, 'INVALID_FILTER', /no code/)],
    [filter('{"a":{"$regex":"(a+)+$"}}'), refusal(400, 'INVALID_FILTER', /no regular expressions/)],
    [filter(`${'{"$not":'.repeat(20)}{}${'}'.repeat(20)}`), refusal(400, 'INVALID_FILTER', /16 deep/)],
    [filter(JSON.stringify({ $or: range(1000).map((a) => ({ a })) })), refusal(400, 'INVALID_FILTER', /terms/)],
    [`/streams/plain/a?after=m1${'v'.repeat(30)}`, refusal(400, 'INVALID_TOKEN', /garbled/)],
    ['/streams/plain/a?from=2026-02-31', refusal(400, 'INVALID_ARGUMENT', /not a time/)],
    [`/streams/plain/${'k'.repeat(64 * 1024)}`, refusal(431, 'TOO_LARGE', /65536 bytes/)],
  ];
  for (const [path, expected] of gets) expect(await silo.get(path)).toMatchObject(expected);
  await silo.expectServing();
  expect(await silo.count('a')).toBe(0);
});

test('of many large bodies at once, those that do not fit are put off, and those that were taken all count', async () => {
  const silo = await smallSilo();
  const texts = Buffer.from(JSON.stringify(range(4).map(() => `€${'x'.repeat(3 * MIB)}`)));
  const floods = [
    ['texts', 4, () => silo.post('/streams/counted/texts?batch=true', texts)],
    ['numbers', 50_000, () => silo.post('/streams/counted/numbers', '1\n'.repeat(50_000), LINES)],
  ];
  for (const [key, events, send] of floods) {
    const answers = [await send(), ...(await Promise.all(range(30).map(send)))];
    expect(statuses(answers)).toEqual(new Set([200, 503]));
    await expect.poll(() => silo.count(key)).toBe(events * answers.filter(({ status }) => status === 200).length);
  }

  const calls = range(100).map((key) => silo.post(`/grains/tally/${key}/hold`, `[${emptyObjects(100_000)}]`));
  expect(await Promise.race(calls)).toMatchObject(refusal(503, 'OVERLOADED', /Too many requests/));
  await expect.poll(async () => (await silo.post('/grains/tally/opener/open')).status).toBe(200);
  expect(statuses(await Promise.all(calls))).toEqual(new Set([200, 503]));
  await silo.expectServing();
});

test('callers that stop reading do not fill the heap, and one that reads gets every event', async () => {
  const silo = await smallSilo();
  const stalled = range(80).map((n) => silo.stall(getting('/streams/plain/a', n % 2 === 0 ? '' : UPGRADE)));
  expect(statuses(await Promise.all(stalled))).toEqual(new Set([200, 101]));
  const reader = await callerOf(silo.gateway).socket('/streams/plain/a');
  for (const digit of '123') await silo.post('/streams/plain/a', JSON.stringify(digit.repeat(4e6)));
  await silo.expectServing();
  // Each round of the stalled is cut off after seconds. Here they leave, which makes room as well.
  for (const { socket } of await Promise.all(stalled)) socket.destroy();
  await expect
    .poll(() => reader.items().map((text) => text[0] + text.length))
    .toEqual(['14000000', '24000000', '34000000']);

  const calling = 'POST /grains/tally/a/text HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n';
  for (const _ of range(40))
    expect((await silo.stall(`${calling}Content-Length: 9\r\n\r\n[8000000]`)).status).toBe(200);
  expect(await silo.count('afterwards')).toBe(1);
});

test("readers' filters are bounded together, and large dead letters come in short pages", async () => {
  const silo = await smallSilo();
  const subscribing = getting(`/streams/plain/a?filter={"a":{"$nin":[${range(9000)}]}}`);
  expect(statuses(await Promise.all(range(30).map(() => silo.stall(subscribing))))).toEqual(new Set([200, 503]));
  await silo.post('/streams/plain/a', JSON.stringify({ a: range(100_000).map((n) => -1 - n) }));

  for (const _ of range(4)) await silo.post('/streams/poison/a', JSON.stringify('x'.repeat(4e6)));
  // Letters that are written while a page is read can give it a `next` before the last of them is there.
  const countLetters = async (query = '') => {
    const { letters, next } = (await silo.admin(`dead-letters${query}`)).body;
    return letters.length + (next === null ? 0 : await countLetters(`?after=${next}`));
  };
  await expect.poll(countLetters).toBe(4);
  const { letters, next } = (await silo.admin('dead-letters')).body;
  expect(letters).toHaveLength(3);
  expect((await silo.admin(`dead-letters?after=${next}`)).body).toMatchObject({ letters: { length: 1 }, next: null });
  await silo.expectServing();
});
