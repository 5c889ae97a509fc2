import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Doubles, keys, Numbers, range, Signals, testCluster, twoStages } from './harness.ts';

describe.each(['key', 'random', 'prefer-local', 'least-loaded'])('with %s placement', (placement) => {
  test('scaling up and down under load fails no call, and loses, repeats and reorders nothing', async () => {
    const cluster = testCluster((name) => twoStages(name, { placement }));
    const a = await cluster.start('a');
    const client = await cluster.connect([a]);
    const heard = [];
    await client.stream(Doubles, 'to k0').subscribe((number) => heard.push(number));

    let rounds = 0;
    let running = true;
    const load = (async () => {
      for (; running; rounds++) {
        await Promise.all(
          keys.flatMap((key) => [
            client.stream(Numbers, key).next(rounds),
            client.grain('first', `calls ${key}`).add(2 * rounds),
            client.grain('first', `calls ${key}`).add(2 * rounds + 1),
          ]),
        );
      }
    })();
    const afterSomeLoad = async (step) => {
      const target = rounds + 5;
      await Promise.race([load, expect.poll(() => rounds).toBeGreaterThan(target)]);
      return step();
    };
    const b = await afterSomeLoad(() => cluster.start('b'));
    const c = await afterSomeLoad(() => cluster.start('c'));
    await afterSomeLoad(() => a.stop());
    await afterSomeLoad(() => b.stop());
    await afterSomeLoad(() => cluster.start('d'));
    await afterSomeLoad(() => (running = false));
    await load;
    await c.drain();

    const doubled = range(rounds).map((number) => 2 * number);
    for (const key of keys) {
      expect(await c.grain('first', key).seen()).toEqual(range(rounds));
      expect(await c.grain('second', `to ${key}`).seen()).toEqual(doubled);
      expect(await c.grain('first', `calls ${key}`).seen()).toEqual(range(2 * rounds));
    }
    expect(heard).toEqual(doubled);
    expect(cluster.logger.lines.filter(({ level }) => level !== 'info')).toEqual([]);
  });
});

test('explicit subscriptions, durable and simple, reach grains on every silo', async () => {
  const cluster = testCluster(twoStages);
  const [a, b, c] = await Promise.all(['a', 'b', 'c'].map((name) => cluster.start(name)));
  await c.stream(Doubles, 'all').next('before');
  for (const key of keys) {
    await a.subscriptions.add(a.grain('second', key), Doubles, 'all', { from: 'earliest' });
    await a.subscriptions.add(a.grain('second', key), Signals, 'all');
  }
  const heard = [];
  await a.stream(Signals, 'all').subscribe((signal) => heard.push(signal));
  await b.stream(Doubles, 'all').next('after');
  await c.drain();
  await b.stream(Signals, 'all').next('signal');

  expect(heard).toEqual(['signal']);
  for (const key of keys) expect(await c.grain('second', key).seen()).toEqual(['before', 'after', 'signal']);
  expect(new Set(await Promise.all(keys.map((key) => b.grain('second', key).where())))).toEqual(new Set('abc'));
});

test('a client follows a cluster whose silos are all replaced between two of its surveys', async () => {
  // The client's surveys run on an interval, so only what the silos tell it is left.
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const cluster = testCluster(twoStages);
  const a = await cluster.start('a');
  const client = await cluster.connect([a]);
  await cluster.start('b');
  await a.stop();

  expect(await client.grain('first', 'k').where()).toBe('b');
});
