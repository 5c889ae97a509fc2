import { Grain, match } from 'millrace';
import { describe, expect, test } from 'vitest';
import { startBehindProxy } from '../wire/proxy.ts';
import {
  coded,
  Doubles,
  gate,
  keyOn,
  keys,
  Numbers,
  placesOf,
  range,
  Signals,
  testCluster,
  twoStages,
} from './harness.ts';

const seenBy = (silo, type, some = keys) => Promise.all(some.map((key) => silo.grain(type, key).seen()));

/** A grain that hears simple streams implicitly, and calls `hear` before it counts anything. */
const hooked = (hear) => (silo) => [
  class extends Grain {
    static type = 'hooked';
    static implicit = [Numbers, Signals];
    list = this.state('list', () => []);
    onActivate() {
      const observer = async (item) => {
        await hear(item, this);
        this.list.update((list) => void list.push(item));
      };
      for (const stream of [Numbers, Doubles, Signals]) this.observe(stream, observer);
    }
    where() {
      return silo;
    }
    seen() {
      return this.list.value;
    }
  },
];

describe.each([
  ['durable', Doubles],
  ['simple', Signals],
])('on a %s stream', (_, stream) => {
  test('an event goes to a silo once, however many subscribers it has there, and not at all if none matches', async () => {
    const cluster = testCluster(twoStages);
    const [a, proxy] = await startBehindProxy(cluster, 'a');
    const b = await cluster.start('b');
    const source = await keyOn(b, 'second', 'b');
    const places = await placesOf(b, 'second');
    const subscribers = keys.filter((_, index) => places[index] === 'a');
    const filter = match({ wanted: true });
    await Promise.all(
      subscribers.map((key) => a.subscriptions.add(a.grain('second', key), stream, source, { filter })),
    );
    await b.drain();
    const wanted = { wanted: true, text: 'a wanted payload' };
    await b.stream(stream, source).nextBatch([{ text: 'an unwanted payload' }, wanted]);
    await b.drain();

    expect(subscribers.length).toBeGreaterThan(10);
    // Any silo may have listeners outside grains, so each hears all of a simple stream.
    expect([proxy.count('a wanted payload'), proxy.count('an unwanted payload')]).toEqual([1, +(stream === Signals)]);
    expect(await seenBy(a, 'second', subscribers)).toEqual(subscribers.map(() => [wanted]));
  });

  test('a subscription that one silo adds, another lists and removes, and a later silo knows of', async () => {
    const cluster = testCluster(twoStages);
    const [a, b] = await cluster.startAll('ab');
    await Promise.all(keys.map((key) => a.subscriptions.add(a.grain('second', key), stream, 'all')));
    const c = await cluster.start('c');
    await c.stream(stream, 'all').next(1);
    await c.drain();
    const leavers = keys.slice(0, 20);
    await Promise.all(
      leavers.map(async (key) => (await b.subscriptions.list(b.grain('second', key)))[0].unsubscribe()),
    );
    await a.stream(stream, 'all').next(2);
    await a.drain();
    expect(await seenBy(b, 'second')).toEqual(keys.map((key) => (leavers.includes(key) ? [1] : [1, 2])));
  });

  test('listeners on every silo hear every silo, each producer in its order', async () => {
    const silos = await testCluster(twoStages).startAll('abc');
    const heard = silos.map(() => []);
    for (const [index, silo] of silos.entries())
      await silo.stream(stream, 'all').subscribe((item) => heard[index].push(item));
    await Promise.all(
      silos.flatMap((silo, from) => range(30).map((n) => silo.stream(stream, 'all').next({ from, n }))),
    );
    await silos[0].drain();
    for (const items of heard)
      for (const producer of range(3))
        expect(items.filter(({ from }) => from === producer).map(({ n }) => n)).toEqual(range(30));
  });
});

test('an implicit delivery stays on the silo that reads its partition', async () => {
  const cluster = testCluster(hooked(() => {}));
  const [a, toA] = await startBehindProxy(cluster, 'a');
  const [b, toB] = await startBehindProxy(cluster, 'b');
  await Promise.all(keys.map((key) => a.stream(Numbers, key).next('the payload')));
  await b.drain();
  const crossings = () => toA.count('the payload') + toB.count('the payload');
  expect(crossings()).toBe(0);
  // The replies do cross, which shows that the proxies would have seen it.
  expect(await seenBy(a, 'hooked')).toEqual(keys.map(() => ['the payload']));
  expect(crossings()).toBe((await placesOf(a, 'hooked')).filter((place) => place === 'b').length);
});

test('a simple stream’s producer waits for a grain on another silo, and gets its error', async () => {
  const cluster = testCluster(hooked((item) => item === 'bad' && Promise.reject(new Error('not that'))));
  const [a] = await cluster.startAll('ab');
  const key = await keyOn(a, 'hooked', 'b');
  await expect(a.stream(Signals, key).next('bad')).rejects.toThrow('not that');
  await a.stream(Signals, key).next('good');
  expect(await a.grain('hooked', key).seen()).toEqual(['good']);
});

test('a token of one silo rewinds grains on all, and a listener on another', async () => {
  const [a, b, c] = await testCluster(twoStages).startAll('abc');
  const handles = await Promise.all(keys.map((key) => a.subscriptions.add(a.grain('second', key), Doubles, 'all')));
  const tokens = await b.stream(Doubles, 'all').nextBatch(range(4));
  await c.drain();
  await Promise.all(handles.map((handle) => handle.rewind({ from: tokens[2] })));
  const heard = [];
  await c.stream(Doubles, 'all').subscribe((number) => heard.push(number), { after: tokens[0] });
  await a.stream(Doubles, 'all').next(4);
  await b.drain();
  expect(await seenBy(c, 'second')).toEqual(keys.map(() => [0, 1, 2, 3, 2, 3, 4]));
  expect(heard).toEqual([1, 2, 3, 4]);
});

test('a dead letter is listed everywhere, and counts once although every silo replays it', async () => {
  let broken = true;
  const cluster = testCluster(hooked((item) => item === 'bad' && broken && Promise.reject(new Error('not that'))));
  const silos = await cluster.startAll('abc');
  const [a, b, c] = silos;
  const key = await keyOn(a, 'hooked', 'b');
  const source = await keyOn(a, 'hooked', 'a');
  await a.subscriptions.add(a.grain('hooked', key), Doubles, source);
  await c.stream(Doubles, source).nextBatch([1, 'bad', 2]);
  await c.drain();
  const [letter, ...others] = await c.deadLetters.list();
  expect([letter, others]).toMatchObject([
    { item: 'bad', attempts: 2, subscriber: { key }, error: { message: 'not that' } },
    [],
  ]);
  await expect(a.deadLetters.replay(letter.id)).rejects.toThrow('not that');

  broken = false;
  const outcomes = await Promise.allSettled(silos.map((silo) => silo.deadLetters.replay(letter.id)));
  expect(outcomes.flatMap(({ reason }) => reason ?? [])).toEqual([coded('NOT_FOUND'), coded('NOT_FOUND')]);
  expect([await c.grain('hooked', key).seen(), await b.deadLetters.list()]).toEqual([[1, 2, 'bad'], []]);
});

test('a listener’s dead letter is replayed to it from another silo', async () => {
  const [a, b] = await testCluster(twoStages).startAll('ab');
  const attempts = [];
  await a.stream(Doubles, 'all').subscribe((_, { attempt }) => {
    if (attempts.push(attempt) <= 2) throw new Error('not yet');
  });
  await b.stream(Doubles, 'all').next(1);
  await b.drain();
  await b.deadLetters.replay((await b.deadLetters.list())[0].id);
  expect([attempts, await a.deadLetters.list()]).toEqual([[1, 2, 3], []]);
});

test('drain waits for a handler on another silo, and for what that publishes to a third', async () => {
  const [entered, released] = [gate(), gate()];
  const steps = [];
  const hear = async (item, grain) => {
    if (item.next === undefined) return steps.push('second stage');
    entered.open();
    await released.opened;
    await grain.stream(Numbers, item.next).next({});
  };
  const [a] = await testCluster(hooked(hear)).startAll('abc');
  await a.stream(Numbers, await keyOn(a, 'hooked', 'b')).next({ next: await keyOn(a, 'hooked', 'c') });
  const drained = a.drain().then(() => steps.push('drained'));
  await entered.opened;
  await expect(a.drain({ signal: AbortSignal.timeout(200) })).rejects.toEqual(coded('ABORTED'));
  released.open();
  await drained;
  expect(steps).toEqual(['second stage', 'drained']);
});

test('a stuck grain holds up no other subscriber, and gets everything once after its reader has changed', async () => {
  const released = gate();
  let stuck = '';
  const cluster = testCluster(
    hooked((_, grain) => grain.key === stuck && released.opened),
    { bufferSize: 16 },
  );
  const [a, b] = await cluster.startAll('ab');
  const source = await keyOn(a, 'hooked', 'a');
  const places = await placesOf(a, 'hooked');
  const [slow, fast] = keys.filter((_, index) => places[index] === 'b');
  for (const key of [slow, fast]) await a.subscriptions.add(a.grain('hooked', key), Doubles, source);
  stuck = slow;
  await a.stream(Doubles, source).nextBatch(range(200));
  await expect.poll(() => b.grain('hooked', fast).seen()).toEqual(range(200));
  const stopped = a.stop();
  released.open();
  await stopped;
  await b.drain();
  expect(await seenBy(b, 'hooked', [slow, fast])).toEqual([range(200), range(200)]);
});

test('each partition is read by one silo, as their statuses tell', async () => {
  const silos = await testCluster(twoStages).startAll('abc');
  await silos[0].drain();
  const statuses = await Promise.all(silos.map((silo) => silo.status()));
  const read = statuses.flatMap(({ providers }) => providers.default.partitions.filter(({ local }) => local));
  expect(read.map(({ partition }) => partition).sort()).toEqual(range(8));
  expect(statuses.map(({ silos }) => [silos.length, silos.find(({ local }) => local).labels.name])).toEqual(
    [...'abc'].map((name) => [3, name]),
  );
});
