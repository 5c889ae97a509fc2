import { Grain } from 'millrace';
import { expect, test } from 'vitest';
import { gate, keys, Numbers, range, testCluster } from './harness.ts';

const changes = [
  ['a join', 'a', (cluster) => cluster.start('b')],
  ['a stop', 'ab', (_, silos) => silos[1].stop()],
];

/** Begins a change of the cluster, and resolves once the first silo has seen it. */
async function during(change, cluster, silos) {
  const shards = async () => (await silos[0].status()).silos.find(({ local }) => local).shards;
  const before = await shards();
  const changing = change(cluster, silos);
  await expect.poll(shards).not.toBe(before);
  return { changing };
}

test.each(changes)('reentrant grains are called back, and call each other, through %s', async (_, names, change) => {
  const held = gate();
  let waiting = 0;
  class Order extends Grain {
    static type = 'order';
    static options = { reentrant: true };
    async place(neighbour) {
      return (await this.grain('payment', this.key).charge()) + (await this.grain('order', neighbour).price());
    }
    price() {
      return 21;
    }
  }
  class Payment extends Grain {
    static type = 'payment';
    async charge() {
      waiting++;
      await held.opened;
      return this.grain('order', this.key).price();
    }
  }
  const cluster = testCluster(() => [Order, Payment], { callTimeoutMs: 20_000 });
  const silos = await cluster.startAll(names);
  await silos[0].drain();
  const calls = Promise.all(keys.map((key, index) => silos[0].grain(Order, key).place(keys[index ^ 1])));
  await expect.poll(() => waiting).toBe(keys.length);
  const { changing } = await during(change, cluster, silos);
  held.open();

  expect(await calls).toEqual(keys.map(() => 42));
  await changing;
});

test('a reminder that is set as its grain is handed over fires, and drain waits for it', async () => {
  const held = gate();
  const fired = new Set();
  let waiting = 0;
  class Job extends Grain {
    static type = 'job';
    onActivate() {
      this.runtime.onReminder(() => fired.add(this.key));
    }
    async begin() {
      waiting++;
      await held.opened;
      this.runtime.setReminder('next', { delayMs: 0 });
    }
  }
  const cluster = testCluster(() => [Job]);
  const a = await cluster.start('a');
  const calls = Promise.all(keys.map((key) => a.grain(Job, key).begin()));
  await expect.poll(() => waiting).toBe(keys.length);
  await cluster.start('b');
  held.open();
  await calls;
  await a.drain();

  expect(fired.size).toBe(keys.length);
});

test('a turn that subscribes thousands of times lets the event loop turn', async () => {
  let turns = 0;
  const count = () => {
    turns++;
    timer = setImmediate(count);
  };
  let timer = setImmediate(() => {});
  class Follower extends Grain {
    static type = 'follower';
    async follow() {
      count();
      for (const key of range(1000)) await this.stream(Numbers, key).subscribe();
      clearImmediate(timer);
    }
  }
  const a = await testCluster(() => [Follower]).start('a');
  await a.grain(Follower, 'f').follow();

  expect(turns).toBeGreaterThan(10);
});
