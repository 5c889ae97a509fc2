import { once } from 'node:events';
import { defineStream } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startCluster, startLoad } from './support/harness.ts';
import { range } from './support/rig.ts';
import { useKafkaAndMongo } from './support/servers.ts';
import { forkProgram } from './support/silo-process.ts';

const backend = useKafkaAndMongo();
const News = defineStream('news');
const Signals = defineStream('signals', { provider: 'simple' });

describe('events to 200 keys count once and in order, and no call fails,', () => {
  async function underLoad(rig, steps) {
    const load = await startLoad(rig, { keys: 200, publishPauseMs: 400 });
    for (const step of steps) {
      await step();
      await load.flowing();
    }
    expect(await load.finish()).toEqual([]);
    expect(load.failures).toEqual([]);
    for (const silo of rig.running()) expect((await silo.ask('status')).providers.default.lag).toBe(0);
  }

  test('through a rolling restart of three silos', async () => {
    const rig = await startCluster(backend());
    const restart = (silo) => () => silo.stop().then(() => silo.start());
    await underLoad(rig, rig.silos.map(restart));
  });

  test('while one silo becomes three, two and one', async () => {
    const rig = await startCluster(backend(), 1);
    const [a, b, c] = rig.silos;
    await underLoad(rig, [() => Promise.all([b.start(), c.start()]), () => a.stop(), () => c.stop()]);
  });
});

test("a client's subscription resumes where it was when every silo restarts, or is killed", async () => {
  const rig = await startCluster(backend(), 2);
  const silos = rig.running();
  const heard = [];
  await (await rig.connect()).stream(News, 'all').subscribe((n) => void heard.push(n));
  const news = (await rig.connect()).stream(News, 'all');
  const publish = (from) => news.nextBatch(range(500).map((index) => from + index));

  await publish(0);
  await Promise.all(silos.map((silo) => silo.stop()));
  await rig.start(2);
  await publish(500);
  await Promise.all(silos.map((silo) => silo.kill()));
  await rig.start(2);
  await publish(1000);

  await expect.poll(() => heard.at(-1)).toBe(1499);
  expect(heard).toEqual(range(1500));
});

test('the subscriptions of 200 clients that are killed, or never answer again, expire and hold nothing up', async () => {
  const rig = await startCluster(backend(), 2);
  const client = await rig.connect();
  const filtered = async () => String(await Promise.all(rig.running().map((silo) => silo.ask('filtered'))));
  await client.stream(News, 'all').next('first');

  for (const signal of ['SIGSTOP', ...Array(9).fill('SIGKILL')]) {
    const child = forkProgram('subscribers', { options: rig.clientOptions, clients: 20 });
    onTestFinished(() => void child.kill('SIGKILL'));
    expect((await Promise.race([once(child, 'message'), once(child, 'exit')]))[0]).toBe('subscribed');
    child.kill(signal);
  }

  // Each of these waits for every subscriber that is left, and none of those ever answers.
  await rig.silos[0].ask('drain');
  await client.stream(Signals, 'all').next('anybody?');
  const before = await filtered();
  await client.stream(News, 'all').next('second');
  await client.stream(Signals, 'all').next('nobody');
  await rig.silos[0].ask('drain');
  expect(before).not.toBe('0,0');
  expect(await filtered()).toBe(before);
  expect(await rig.silos[0].ask('letters')).toEqual([]);
});

test('work goes to the silos that have its grain type, and a silo that lacks a provider is refused', async () => {
  const rig = await startCluster(backend(), 0);
  const [a, b, c] = rig.silos;
  await Promise.all([a.start({ lacks: ['counter', 'roaming-register'] }), b.start({ lacks: ['tally', 'register'] })]);
  await rig.formed();
  const load = await startLoad(rig);

  await expect(c.start({ lacks: ['simple'] })).rejects.toMatchObject({
    code: 'UNKNOWN_PROVIDER',
    message: expect.stringContaining('"simple"'),
  });

  await load.flowing();
  const hosts = async (type) => new Set(await Promise.all(range(30).map((key) => a.ask('call', type, key, 'where'))));
  expect(await hosts('counter')).toEqual(new Set(['b']));
  expect(await hosts('tally')).toEqual(new Set(['a']));
  expect(await load.finish()).toEqual([]);
  expect(load.failures).toEqual([]);
  expect(await a.members()).toEqual(['a', 'b']);
});
