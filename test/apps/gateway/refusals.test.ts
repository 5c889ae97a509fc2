import { MillraceError } from 'millrace';
import { expect, test } from 'vitest';
import { openSilo, serve, setUp } from './support.ts';

const origin = 'https://app.example';
const LAST = '2026-01-01T00:00:00.000Z';
const EVENT_SOURCE = { accept: 'text/event-stream', origin, 'last-event-id': LAST };

const putOff = (code) => ({
  status: 200,
  headers: { 'content-type': expect.stringMatching(/^text\/event-stream/), 'access-control-allow-origin': origin },
  body: expect.stringMatching(new RegExp(`^retry: \\d+\nevent: problem\nid: ${LAST}\ndata: .*"${code}".*\n\n$`)),
});

test('an EventSource that meets a limit is told to come back, and keeps its place', async () => {
  const { gateway, sse, get } = await setUp({ origins: [origin], limits: { readers: 1 } });
  await sse('/streams/notes/a');
  expect(await get('/streams/notes/a', EVENT_SOURCE)).toMatchObject(putOff('OVERLOADED'));
  gateway.setLimits({ readers: 1, requestsPerSecond: 1 });
  await expect.poll(() => get('/streams/notes/a', EVENT_SOURCE)).toMatchObject(putOff('RATE_LIMITED'));
});

test('an EventSource outlasts an outage of the log or the hook, and not a refusal that will stand', async () => {
  const silo = await openSilo();
  const subscribe = () => Promise.reject(new MillraceError('LOG_UNAVAILABLE', 'The log failed.'));
  const authorize = async ({ key }) => (key === 'down' ? Promise.reject(new Error('Down.')) : key !== 'closed');
  const backend = { grain: silo.grain.bind(silo), stream: () => ({ subscribe }) };
  const { get } = await serve(backend, { origins: [origin], authorize });
  expect(await get('/streams/notes/a', EVENT_SOURCE)).toMatchObject(putOff('LOG_UNAVAILABLE'));
  expect(await get('/streams/notes/down', EVENT_SOURCE)).toMatchObject(putOff('INTERNAL'));
  expect((await get('/streams/notes/closed', EVENT_SOURCE)).status).toBe(401);
  expect((await get('/streams/unlisted/a', EVENT_SOURCE)).status).toBe(404);
  expect((await get('/streams/notes/a')).status).toBe(503);
});
