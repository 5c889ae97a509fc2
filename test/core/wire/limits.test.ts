import { once } from 'node:events';
import { connect } from 'node:net';
import { Grain } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../../core/wire/connection.ts';
import { FrameReader } from '../../../core/wire/frames.ts';
import { coded, gate, keyOn, range, testCluster } from '../cluster/harness.ts';
import { portOf, testServer } from './proxy.ts';

const MIB = 2 ** 20;

/** Both ends of a connection. Neither reads until it is started. */
async function pair() {
  const accepted = gate();
  const { address } = await testServer(accepted.open);
  const near = connect(portOf(address), '127.0.0.1').on('error', () => {});
  const [far] = await Promise.all([accepted.opened, once(near, 'connect')]);
  const [dialler, listener] = [near, far].map((socket) => new Connection(socket, new FrameReader(0), socket === far));
  onTestFinished(() => dialler.close('the test is over'));
  return { near, far, dialler, listener };
}

test('an argument or a result above 16 MiB fails its own call, and one below passes', async () => {
  const cluster = testCluster((silo) => [
    class extends Grain {
      static type = 'bulk';
      where() {
        return silo;
      }
      trade(bytes, length) {
        return [bytes.length, Buffer.alloc(length)];
      }
    },
  ]);
  const [a] = await cluster.startAll('ab');
  const key = await keyOn(a, 'bulk', 'b');
  for (const caller of [a, await cluster.connect([a])]) {
    const grain = caller.grain('bulk', key);
    const [argument, result, fitting] = await Promise.allSettled([
      grain.trade(Buffer.alloc(16 * MIB), 0),
      grain.trade('', 16 * MIB),
      grain.trade(Buffer.alloc(16 * MIB - 1000), 1),
    ]);
    expect([argument.reason, result.reason]).toEqual([coded('TOO_LARGE'), coded('TOO_LARGE')]);
    expect(fitting.value[0]).toBe(16 * MIB - 1000);
  }
});

test('requests that the other side does not read are refused at 64 MiB, and those before are all served', async () => {
  const { near, dialler, listener } = await pair();
  dialler.start(() => {});
  const [payload, replies] = [Buffer.alloc(MIB), []];
  const flood = () => {
    for (const _ of range(200)) replies.push(dialler.request('weigh', payload));
  };
  expect(flood).toThrow('OVERLOADED');
  expect(near.writableLength).toBeLessThan(66 * MIB);
  listener.start((_, bytes) => bytes.length);
  expect(new Set(await Promise.all(replies))).toEqual(new Set([MIB]));
  expect(await dialler.request('weigh', payload)).toBe(MIB);
});

test('a silo stops reading requests while its replies go unread, and goes on when they are read', async () => {
  const { far, dialler, listener } = await pair();
  const reply = Buffer.alloc(MIB);
  listener.start(() => reply);
  const fetch = async () => (await dialler.request('fetch')).length;
  const lengths = range(90).map(fetch);
  await expect.poll(() => far.isPaused()).toBe(true);
  lengths.push(fetch());
  await expect.poll(() => far.readableLength).toBeGreaterThan(0);
  dialler.start(() => {});
  expect(new Set(await Promise.all(lengths))).toEqual(new Set([MIB]));
});

test('the messages of one tick share frames, 32 to each', async () => {
  const { far, dialler } = await pair();
  let bytes = Buffer.alloc(0);
  far.on('data', (chunk) => {
    bytes = Buffer.concat([bytes, chunk]);
  });
  const notesIn = (part) => part.toString().split('note').length - 1;

  for (const number of range(40)) dialler.request('note', number).catch(() => {});

  await expect.poll(() => notesIn(bytes)).toBe(40);
  const second = bytes.subarray(bytes.readUInt32BE() + 4);
  expect([notesIn(second), notesIn(second.subarray(0, second.readUInt32BE() + 4))]).toEqual([8, 8]);
});
