import { Grain } from 'millrace';
import { expect, test } from 'vitest';
import { coded, Doubles, gate, keys, placesOf, range, testCluster, twoStages } from './harness.ts';

const placedBy = (placement) => testCluster((name) => twoStages(name, { placement }));
const tally = (places) => [...'abc'].map((name) => places.filter((place) => place === name).length);

test('prefer-local puts a grain with its first caller, where later callers find it', async () => {
  const [a, b] = await placedBy('prefer-local').startAll('ab');
  expect(new Set(await placesOf(b, 'first'))).toEqual(new Set('b'));
  expect(new Set(await placesOf(a, 'first'))).toEqual(new Set('b'));
});

test('random uses every silo', async () => {
  const [a] = await placedBy('random').startAll('abc');
  expect(tally(await placesOf(a, 'first', range(100)))).not.toContain(0);
});

test('least-loaded fills up the silos that have the fewest grains', async () => {
  const cluster = testCluster((name) => [
    twoStages(name, { placement: 'prefer-local' })[0],
    twoStages(name, { placement: 'least-loaded' })[1],
  ]);
  const [a] = await cluster.startAll('abc');
  await placesOf(a, 'first');
  await expect.poll(async () => (await a.status()).silos.find(({ local }) => local).activations).toBe(keys.length);
  expect(tally(await placesOf(a, 'second'))).toEqual([0, 20, 20]);
});

test('a strategy chooses by key and label, whoever calls, and a bad one fails only its own call', async () => {
  const strategy = ({ key }, silos) => {
    if (key === 'throws') throw new Error('no idea');
    return silos.find(({ labels }) => labels.name === key[0]);
  };
  const cluster = placedBy(strategy);
  const [a] = await cluster.startAll('ab');
  const callers = [a, await cluster.start('empty', { grains: [] }), await cluster.connect([a])];
  for (const [number, caller] of callers.entries()) {
    await expect(caller.grain('first', 'throws').where()).rejects.toThrow('no idea');
    await expect(caller.grain('first', 'nowhere').where()).rejects.toEqual(coded('INVALID_GRAIN', 'placement'));
    const names = range(20).map((index) => 'ab'[index % 2]);
    const fresh = names.map((name, index) => `${name} ${number} ${index}`);
    expect(await placesOf(caller, 'first', fresh)).toEqual(names);
  }
});

test.each(['key', 'random', 'prefer-local', 'least-loaded'])(
  'with %s placement, callers that race on all silos meet one activation, in their order',
  async (placement) => {
    const activated = [];
    const cluster = testCluster((name) => [
      class extends twoStages(name)[0] {
        static type = 'first';
        static options = { placement };
        onActivate() {
          activated.push(this.key);
        }
      },
    ]);
    const silos = await cluster.startAll('abc');
    await silos[0].drain();
    const send = (silo, from, key) => range(3).map((n) => silo.grain('first', key).add({ from, n }));
    await Promise.all(keys.flatMap((key) => silos.flatMap((silo, from) => send(silo, from, key))));

    expect(activated.toSorted()).toEqual(keys.toSorted());
    const expected = range(3).flatMap((from) => range(3).map((n) => ({ from, n })));
    for (const key of keys)
      expect((await silos[0].grain('first', key).seen()).sort((x, y) => x.from - y.from)).toEqual(expected);
  },
);

test('a grain that was idle is placed afresh, with its state', async () => {
  const cluster = testCluster((name) => twoStages(name, { placement: 'prefer-local', idleMs: 1 }));
  const [a, b] = await cluster.startAll('ab');
  await Promise.all(keys.map((key) => a.grain('first', key).add('from a')));
  await expect.poll(async () => (await a.status()).activations).toBe(0);
  await Promise.all(keys.map((key) => b.grain('first', key).add('from b')));
  for (const key of keys) expect(await a.grain('first', key).seen()).toEqual(['from a', 'from b']);
});

const workers = (work) => (silo) => [
  class extends Grain {
    static type = 'worker';
    static options = { statelessWorkers: 3 };
    async where() {
      await work(silo);
      return silo;
    }
    publish(item) {
      return this.stream(Doubles, 'all').next(item);
    }
    remember() {
      this.state('memory', () => 0).set(1);
    }
  },
];

test('a stateless worker runs on its caller’s silo, as many at once as it allows', async () => {
  const [released, running] = [gate(), []];
  const [a, b] = await testCluster(workers((silo) => running.push(silo) && released.opened)).startAll('ab');
  const calls = Promise.all([a, b].map((silo) => placesOf(silo, 'worker', Array(5).fill('one key'))));
  await expect.poll(() => running.toSorted().join('')).toBe('aaabbb');
  released.open();
  expect((await calls).flat().join('')).toBe('aaaaabbbbb');
  expect((await a.status()).activations).toBe(3);
});

test('a silo without the worker’s class uses the others’, which can publish but keep no state', async () => {
  const cluster = testCluster(workers(() => {}));
  await cluster.startAll('ab');
  const empty = await cluster.start('empty', { grains: [] });
  expect(new Set(await placesOf(empty, 'worker'))).toEqual(new Set('ab'));
  await expect(empty.grain('worker', 0).remember()).rejects.toEqual(coded('NOT_SUPPORTED', 'state'));
  await empty.grain('worker', 0).publish('done');
  expect((await empty.stream(Doubles, 'all').events({ from: 'earliest' }).next()).value.item).toBe('done');
});
