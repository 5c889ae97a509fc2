import { Grain, memoryStore, simpleStreams, startSilo, storeStreams } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { coded, Doubles, gate, keys, Numbers, placesOf, Signals, testCluster, twoStages } from './harness.ts';

const publishToAll = (silo, item, stream = Numbers) =>
  Promise.all(keys.map((key) => silo.stream(stream, key).next(item)));
const seenBy = (silo, type, prefix = '') => Promise.all(keys.map((key) => silo.grain(type, prefix + key).seen()));
const forAll = (value) => keys.map(() => value);

test('silos with different types each get the calls and events of their own', async () => {
  const cluster = testCluster((name) => ({ a: [twoStages(name)[0]], b: [twoStages(name)[1]], c: [] })[name]);
  const [, , c] = await cluster.startAll('abc');
  await publishToAll(c, 1);
  await c.drain();
  expect([await placesOf(c, 'first'), await placesOf(c, 'second')]).toEqual([forAll('a'), forAll('b')]);
  expect([await seenBy(c, 'first'), await seenBy(c, 'second', 'to ')]).toEqual([forAll([1]), forAll([2])]);
});

test('while no silo hosts a type, its calls and events wait for one', async () => {
  const cluster = testCluster(twoStages);
  const host = await cluster.start('a');
  const empty = await cluster.start('empty', { grains: [] });
  const hasty = await cluster.start('hasty', { grains: [], callTimeoutMs: 50 });
  await empty.subscriptions.add(empty.grain('second', 'explicit'), Doubles, 'all');
  await host.stop();
  await publishToAll(empty, 1);
  await empty.stream(Doubles, 'all').next('kept');
  const call = empty.grain('first', 'k').where();
  await expect(hasty.grain('first', 'k').where()).rejects.toEqual(coded('SILO_UNAVAILABLE', 'nothing was run'));
  await cluster.start('b');
  expect(await call).toBe('b');
  await empty.drain();
  expect([await seenBy(empty, 'first'), await empty.grain('second', 'explicit').seen()]).toEqual([
    forAll([1]),
    ['kept'],
  ]);
});

test('a rolling deploy that adds an implicit subscription skips no event', async () => {
  const version = (name) => [
    class extends Object.getPrototypeOf(twoStages(name)[0]) {
      static type = 'counter';
      static implicit = name.startsWith('new') ? [Numbers] : [];
      onActivate() {
        if (name.startsWith('new')) this.observe(Numbers, (number) => this.add(number));
      }
    },
  ];
  const cluster = testCluster(version);
  const [a, b] = await cluster.startAll('ab');
  await publishToAll(a, 0);
  const first = await cluster.start('new 1');
  await publishToAll(b, 1);
  await a.stop();
  await publishToAll(b, 2);
  await cluster.start('new 2');
  await publishToAll(first, 3);
  await b.stop();
  await first.drain();
  expect([await seenBy(first, 'counter'), await first.deadLetters.list()]).toEqual([forAll([0, 1, 2, 3]), []]);
});

test('a simple stream reaches an implicit subscriber once, although its producer’s silo lacks the class', async () => {
  const cluster = testCluster((name) => [
    class extends twoStages(name)[1] {
      static type = 'second';
      static implicit = [Signals];
    },
  ]);
  await cluster.startAll('ab');
  const empty = await cluster.start('empty', { grains: [] });
  await publishToAll(empty, 'signal', Signals);
  expect(await seenBy(empty, 'second')).toEqual(forAll(['signal']));
});

test('a silo that lacks a provider of all the others is refused, and one that adds a provider is not', async () => {
  const cluster = testCluster(twoStages);
  const a = await cluster.start('a');
  await expect(cluster.start('b', { grains: [], providers: {} })).rejects.toEqual(coded('UNKNOWN_PROVIDER', 'simple'));
  await cluster.start('c', { providers: { simple: simpleStreams(), extra: simpleStreams() } });
  await cluster.start('d');
  expect((await a.status()).silos.map(({ labels }) => labels.name)).toEqual([...'acd']);
});

test('a silo that places a type in another way is refused', async () => {
  const cluster = testCluster(twoStages);
  const a = await cluster.start('a');
  const grains = twoStages('b', { placement: 'random' });
  await expect(cluster.start('b', { grains })).rejects.toEqual(coded('INVALID_GRAIN', 'first'));
  expect(await placesOf(a, 'first')).toEqual(forAll('a'));
});

test('a lone silo and a cluster exclude each other, and each takes over the other’s data', async () => {
  const cluster = testCluster(twoStages);
  const { store, logger } = cluster;
  const startAlone = () =>
    startSilo({ grains: twoStages('alone'), store, logger, providers: { simple: simpleStreams() } });
  const before = await startAlone();
  await publishToAll(before, 1);
  await expect(cluster.start('a')).rejects.toEqual(coded('ALREADY_RUNNING'));
  await before.stop();

  const silos = await cluster.startAll('ab');
  await expect(startAlone()).rejects.toEqual(coded('ALREADY_RUNNING'));
  await publishToAll(silos[0], 2);
  await Promise.all(silos.map((silo) => silo.stop()));

  const after = await startAlone();
  onTestFinished(() => after.stop());
  await after.drain();
  expect(await seenBy(after, 'second', 'to ')).toEqual(forAll([2, 4]));
});

test('the table keeps a lone silo out of a cluster on a store that admits anyone', async () => {
  const cluster = testCluster(() => []);
  await cluster.start('a');
  const open = (context) => cluster.store.open({ ...context, shared: true });
  const store = { ...cluster.store, exclusive: false, open };
  await expect(startSilo({ store })).rejects.toEqual(coded('ALREADY_RUNNING', 'cluster option'));
});

test('a lone silo that is replaced while it stops cannot write over its successor', async () => {
  const [resumed, evicted] = [gate(), gate()];
  class Counter extends Grain {
    static type = 'counter';
    count = this.state('count', () => 0);
    add() {
      this.count.set(this.count.value + 1);
      return this.count.value;
    }
    async addLater(key) {
      await resumed.opened;
      return this.grain(Counter, key).add();
    }
  }
  const shared = memoryStore();
  const logger = { debug() {}, info() {}, warn() {}, error: () => evicted.open() };
  // A silo on an exclusive store takes over without waiting for the other to fall silent.
  const start = (exclusive) => {
    const store = { ...shared, exclusive, open: (context) => shared.open({ ...context, shared: true }) };
    return startSilo({ grains: [Counter], store, logger });
  };
  const first = await start(false);
  const late = first.grain(Counter, 'slow').addLater('contested');
  const stopped = first.stop();
  const second = await start(true);
  onTestFinished(() => second.stop());
  await second.grain(Counter, 'contested').add();
  await evicted.opened;
  resumed.open();
  await expect(late).rejects.toEqual(coded('STORE_CONFLICT'));
  expect(await second.grain(Counter, 'contested').add()).toBe(2);
  await stopped;
});

test('a simple event reaches its grain on a silo where a deploy has made the provider durable', async () => {
  const heard = [];
  class Listener extends Grain {
    static type = 'listener';
    static implicit = [Signals];
    onActivate() {
      this.observe(Signals, () => void heard.push(this.key));
    }
  }
  const cluster = testCluster(() => [Listener]);
  const a = await cluster.start('a', { providers: { simple: simpleStreams() } });
  await cluster.start('b', { providers: { simple: storeStreams() } });
  for (const key of keys)
    await expect(a.stream(Signals, key).next(1)).rejects.toEqual(coded('NOT_SUPPORTED', 'is durable on another silo'));
  await expect.poll(() => heard.toSorted()).toEqual(keys.toSorted());
});

test('silos share a directory of the embedded store', async () => {
  const cluster = testCluster(twoStages, { store: undefined, dataDir: scratchDir() });
  const [a, b] = await cluster.startAll('ab');
  await publishToAll(a, 1);
  await b.drain();
  expect(new Set(await placesOf(a, 'second'))).toEqual(new Set('ab'));
  await a.stop();
  expect(await seenBy(b, 'second', 'to ')).toEqual(forAll([2]));
  await b.stop();
});
