import { EventEmitter, once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import WebSocket from 'ws';
import { Peer } from '../../apps/chat/peer.ts';
import { HEAP_BYTES } from '../../apps/shared/memory.ts';
import { startApp } from '../apps/programs.ts';
import { scratchDir } from '../support/scratch.ts';
import { MIB, range, SMALL_HEAP } from './support.ts';

test('the chat closes a socket whose frame is too large or malformed, and opens only the rooms that its heap holds', async () => {
  const { output } = startApp('chat', scratchDir(), ['--port', '0'], SMALL_HEAP);
  await expect.poll(() => output.stdout).toMatch(/http:\S+/);
  const [url] = /http:\S+/.exec(output.stdout);
  const join = async (room) => {
    const socket = new WebSocket(`${url}/socket?name=ann&room=${room}`).on('error', () => {});
    onTestFinished(() => socket.terminate());
    const closed = new Promise((resolve) => socket.on('close', (code, reason) => resolve(`${code} ${reason}`)));
    return { socket, closed, outcome: await Promise.race([once(socket, 'message').then(() => 'joined'), closed]) };
  };
  for (const [frame, code] of [
    ['x'.repeat(MIB), /^1009/],
    [`${'['.repeat(16_000)}${']'.repeat(16_000)}`, /^1007 A frame must be/],
  ]) {
    const { socket, closed } = await join('lobby');
    socket.send(frame);
    expect(await closed).toMatch(code);
  }
  const outcomes = (await Promise.all(range(250).map(join))).map(({ outcome }) => outcome);
  expect(new Set(outcomes)).toEqual(new Set(['joined', '1013 The server has too many rooms open.']));
  expect((await fetch(`${url}/health`)).status).toBe(200);
});

test('once waiting frames take an eighth of the heap, a socket with many is cut off, and one with few is not', () => {
  const [stalled, busy] = range(2).map(() => {
    const socket = Object.assign(new EventEmitter(), { OPEN: 1, readyState: 1, bufferedAmount: 1, sent: 0 });
    Object.assign(socket, { send: () => socket.sent++, terminate: () => socket.readyState++ });
    return { socket, peer: new Peer(socket, 'ann', Infinity) };
  });
  const [frame, limit] = [Buffer.from('{}'), Math.floor(HEAP_BYTES / 8 / 512)];
  for (let count = 0; count < limit + 10; count++) stalled.peer.send(frame);
  busy.peer.send(frame);
  expect([stalled.socket, busy.socket]).toMatchObject([
    { readyState: 2, sent: limit + 1 },
    { readyState: 1, sent: 1 },
  ]);
});
