import fc from 'fast-check';
import { defineStream, Grain, memoryStore, storeStreams } from 'millrace';
import { describe, expect, test } from 'vitest';
import { testCluster } from '../core/cluster/harness.ts';
import { failBefore } from '../support/faulty-store.ts';
import { Counter, Keeper, keeperOf, Numbers, Rig, startRig, upTo } from './support.ts';

const Watcher = keeperOf('watcher', Numbers, undefined, { implicit: false });
const keysIn = async (store, prefix) => (await store.scan(prefix, { limit: 1000 })).map(({ key }) => key);

/** One release of a type whose grains keep their items, and wait for `hold(grain)` first. */
const release = (entry, hold = (_grain) => undefined) =>
  class extends Keeper {
    static type = 'tally';
    static implicit = [{ stream: Numbers, ...entry }];
    onActivate() {
      this.observe(Numbers, async (item) => {
        await hold(this);
        this.keep(item);
      });
    }
  };

describe('a changed key function', () => {
  const streams = ['a1', 'a2', 'b1', 'b2'];
  const grains = [...streams, 'a', 'b', '1', '2', 'all'];
  const mappings = [undefined, (key) => key[0], (key) => key[1], () => 'all'];

  test('counts each event in one grain, whichever releases stop or crash with whichever grains stuck', async () => {
    const life = fc.record({
      mapping: fc.nat(3),
      stuck: fc.subarray(grains),
      crash: fc.boolean(),
      blind: fc.boolean(),
    });
    const property = fc.asyncProperty(fc.array(life, { minLength: 2, maxLength: 4 }), async (lives) => {
      const rig = new Rig(memoryStore(), { retry: { attempts: 100 } });
      const published = [];
      const counted = async () => (await Promise.all(grains.map((key) => rig.silo.grain('tally', key).seen()))).flat();
      for (const { mapping, stuck, crash, blind } of lives) {
        const hold = (grain) => (stuck.includes(grain.key) ? Promise.reject(new Error('not now')) : undefined);
        await rig.start({ grains: [release({ key: mappings[mapping] }, hold)] });
        // The grains get ahead of the checkpoint.
        const isCheckpoint = ({ args: [writes] }) => writes.some(({ key }) => key.startsWith('checkpoint/'));
        if (crash && blind) rig.faults.inject('write', failBefore, { when: isCheckpoint });
        for (const key of [...streams, ...streams])
          await rig.silo.stream(Numbers, key).next(published.push(published.length) - 1);
        await counted().catch(() => {});
        await (crash ? rig.crash() : rig.silo.stop());
        rig.faults.liftAll();
      }
      await rig.start({ grains: [release({ key: mappings[lives[0].mapping] })] });
      await rig.silo.drain();
      expect((await counted()).sort((left, right) => left - right)).toEqual(published);
      await rig.silo.stop();
    });
    await fc.assert(property, { seed: 15, numRuns: 25 });
  });

  test('applies to what had not been dealt, and leaves no routes once it has gone', async () => {
    const store = memoryStore();
    const rig = await startRig(store, { grains: [release({ key: () => 'old' })] });
    await rig.silo.stream(Numbers, 'k').next(1);
    await rig.silo.drain();
    await rig.restart({ grains: [] });
    await rig.silo.stream(Numbers, 'k').next(2);
    await rig.restart({ grains: [release({ key: () => 'new' })] });
    expect([await rig.settled('tally', 'old'), await rig.settled('tally', 'new')]).toEqual([[1], [2]]);
    expect(await keysIn(store, 'routes/')).toHaveLength(1);

    await rig.restart({ grains: [release({})] });
    expect(await keysIn(store, 'routes/')).toEqual([]);
  });
});

test.each([
  ['key function', { key: () => JSON.parse('{') }, { key: () => 'k' }],
  ['filter', { filter: { name: 'field', data: null } }, { filter: { name: 'field', data: { least: 0 } } }],
])('the dead letters of a broken %s are replayed after its fix', async (_, broken, fixed) => {
  const filters = { field: { shouldDeliver: (_stream, item, data) => item >= data.least } };
  const rig = await startRig(memoryStore(), { grains: [release(broken)], filters });
  await rig.silo.stream(Numbers, 'k').next(1);
  await rig.silo.drain();
  const [{ id }] = await rig.silo.deadLetters.list();
  await expect(rig.silo.deadLetters.replay(id)).rejects.toThrow();
  await rig.restart({ grains: [release(fixed)] });
  await rig.silo.deadLetters.replay(id);

  expect(await rig.settled('tally', 'k')).toEqual([1]);
  expect(await rig.silo.deadLetters.list()).toEqual([]);
});

test.each([undefined, {}])(
  'no event or reminder is handled before a start has succeeded (cluster: %j)',
  async (cluster) => {
    const ran = [];
    class Job extends keeperOf('job', Numbers, (_, item) => ran.push(item)) {
      static type = 'job';
      onActivate() {
        super.onActivate();
        this.runtime.onReminder(({ name }) => ran.push(name));
      }
      remind() {
        this.runtime.setReminder('tick', { delayMs: 3_600_000 });
      }
    }
    class Setup extends Grain {
      static type = 'setup';
      static options = { perSilo: true };
      async onActivate() {
        // Each call is a turn of the event loop in which the backlog could begin.
        for (const key of upTo(20)) await this.grain(Job, `other ${key}`).seen();
        throw new Error('not ready');
      }
    }
    const rig = await startRig(memoryStore(), { grains: [Job], cluster });
    await rig.silo.grain(Job, 'k').remind();
    await rig.restart({ grains: [] });
    await rig.silo.stream(Numbers, 'k').next(1);
    await rig.silo.stop();
    const after = (ms, action) => {
      const timer = setTimeout(action, ms);
      return () => clearTimeout(timer);
    };
    const clock = { now: () => Date.now() + 7_200_000, after };
    await expect(rig.start({ grains: [Job, Setup], clock })).rejects.toThrow('not ready');
    expect(ran).toEqual([]);

    await rig.start({ grains: [Job] });
    await rig.silo.drain();
    expect(ran.sort()).toEqual([1, 'tick']);
  },
);

describe('a removed type', () => {
  class Poller extends keeperOf('poller', Numbers) {
    static type = 'poller';
    onActivate() {
      super.onActivate();
      this.runtime.onReminder(({ name }) => this.keep(name));
    }
    async begin() {
      this.runtime.setReminder('soon', { delayMs: 3_600_000 });
      await this.watch('other');
    }
  }
  const later = { now: () => Date.now() + 7_200_000, after: () => () => {} };

  async function removed(cluster) {
    const rig = await startRig(memoryStore(), { grains: [Poller], cluster });
    await rig.silo.grain(Poller, 'k').begin();
    await rig.restart({ grains: [], clock: later });
    await rig.silo.drain();
    await rig.silo.stream(Numbers, 'k').nextBatch([1, 2]);
    return rig;
  }

  test.each([undefined, {}])(
    'shows in status, writes nothing, and finds all waiting when it is back (cluster: %j)',
    async (cluster) => {
      const rig = await removed(cluster);
      const writes = rig.faults.inject('write', (proceed) => proceed(), {
        when: ({ args: [all] }) => all.some(({ key }) => key.startsWith('grain/')),
      });
      const { leftovers, providers } = await rig.silo.status();
      await rig.silo.stop();

      expect(leftovers).toEqual([
        { kind: 'type', name: 'poller', implicitSubscriptions: 1, explicitSubscriptions: 1, reminders: 1, lag: 2 },
      ]);
      expect([providers.default.lag, writes.hits]).toEqual([2, 0]);
      await rig.start({ grains: [Poller] });
      expect((await rig.settled(Poller, 'k')).sort()).toEqual([1, 2, 'soon']);
      expect((await rig.silo.status()).leftovers).toEqual([]);
    },
  );

  test('holds up drain in a cluster until its leftovers are removed, on every silo', async () => {
    const cluster = testCluster(() => []);
    const [a, b] = await cluster.startAll('ab');
    const host = await cluster.start('c', { grains: [Poller] });
    await host.grain(Poller, 'k').begin();
    await expect(a.removeLeftovers({ kind: 'type', name: 'poller' })).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await host.stop();
    await a.stream(Numbers, 'k').next(1);
    let drained = false;
    const draining = b.drain().then(() => {
      drained = true;
    });
    await expect.poll(() => JSON.stringify(cluster.logger.lines)).toMatch(/No silo hosts/);
    expect(drained).toBe(false);
    await a.removeLeftovers((await a.status()).leftovers[0]);
    await draining;

    expect((await b.status()).leftovers).toEqual([]);
    expect(await a.diagnostics.inspect(a.grain('poller', 'k'))).toMatchObject({
      stored: true,
      reminders: [],
      subscriptions: [],
    });
  });

  test('still has its outbox sent in a cluster', async () => {
    class Sender extends Grain {
      static type = 'sender';
      async send() {
        await this.stream(Numbers, 'k').next(1);
      }
    }
    const rig = await startRig(memoryStore(), { grains: [Sender], cluster: {} });
    rig.faults.inject('append', failBefore);
    await rig.silo.grain(Sender, 's').send();
    await rig.silo.stop({ timeoutMs: 50 });
    rig.faults.liftAll();
    await rig.start({ grains: [Counter] });

    expect(await rig.settled(Counter, 'k')).toEqual([1]);
  });

  test('that lived in another store gets a dead letter for each event of its explicit subscriptions', async () => {
    const Apart = keeperOf('apart', Numbers, undefined, { implicit: false });
    Apart.options = { store: 'other' };
    const rig = await startRig(memoryStore(), { grains: [Apart], stores: { other: memoryStore() } });
    await rig.silo.grain(Apart, 'a').watch('k');
    await rig.restart({ grains: [] });
    await rig.silo.stream(Numbers, 'k').nextBatch([1, 2]);
    await rig.silo.drain();
    await rig.restart({ grains: [Apart] });
    for (const { id } of await rig.silo.deadLetters.list()) await rig.silo.deadLetters.replay(id);

    expect(await rig.settled(Apart, 'a')).toEqual([1, 2]);
  });
});

test('an implicit subscription that was renamed is a leftover that holds up nothing', async () => {
  const store = memoryStore();
  const rig = await startRig(store, { grains: [release({ name: 'first' })] });
  await rig.restart({ grains: [release({ name: 'second' })] });
  await rig.silo.stream(Numbers, 'k').next(1);
  await rig.silo.drain();
  const { leftovers, providers } = await rig.silo.status();
  await rig.silo.removeLeftovers(leftovers[0]);

  expect([leftovers, providers.default.lag]).toMatchObject([
    [{ kind: 'subscription', name: 'tally default numbers first' }],
    0,
  ]);
  expect([await keysIn(store, 'implicit/'), await keysIn(store, 'checkpoint/')]).toMatchObject([
    { length: 1 },
    { length: 2 },
  ]);
});

describe('a removed provider', () => {
  const Old = defineStream('numbers', { provider: 'legacy' });
  const both = { legacy: storeStreams({ partitions: 1 }) };

  test('has its unsent publishes parked, which hold up no others and are sent once by a replay', async () => {
    class Sender extends Grain {
      static type = 'sender';
      async send(stream, item) {
        await this.stream(stream === 'old' ? Old : Numbers, 'k').next(item);
      }
    }
    const rig = await startRig(memoryStore(), { grains: [Sender, Counter], providers: both });
    rig.faults.inject('append', failBefore, { when: ({ log }) => log === 'legacy' });
    for (const item of [1, 2]) await rig.silo.grain(Sender, 's').send('old', item);
    await rig.crash();
    rig.faults.liftAll();
    await rig.start({ providers: {} });
    await rig.silo.grain(Sender, 's').send('new', 3);
    expect(await rig.settled(Counter, 'k')).toEqual([3]);
    const letters = await rig.silo.deadLetters.list();
    expect(letters).toMatchObject(
      [1, 2].map((item) => ({
        item,
        subscriber: { type: 'sender', subscription: '(outbox)' },
        error: { code: 'UNKNOWN_PROVIDER' },
      })),
    );

    await rig.restart({ providers: both });
    for (const { id } of letters)
      await Promise.allSettled([rig.silo.deadLetters.replay(id), rig.silo.deadLetters.replay(id)]);
    expect(await rig.history(Old, 'k')).toEqual([1, 2]);
  });

  test('is reported, its letters are replayed through its successor, and its subscriptions can be removed', async () => {
    const Before = keeperOf('watcher', Old, () => Promise.reject(new Error('a bug')), { implicit: false });
    const rig = await startRig(memoryStore(), { grains: [Before], providers: both });
    await rig.silo.grain(Before, 'w').watch('k');
    await rig.silo.stream(Old, 'k').next({ n: 1 });
    await rig.silo.drain();
    await rig.restart({ grains: [Watcher], providers: {} });
    await expect.poll(() => JSON.stringify(rig.logger.lines)).toMatch(/a provider that no silo has/);
    const [letter] = await rig.silo.deadLetters.list();
    await rig.silo.deadLetters.replay(letter.id);
    const { leftovers } = await rig.silo.status();
    await rig.silo.removeLeftovers(leftovers[0]);

    expect([letter.item, await rig.settled(Watcher, 'w')]).toEqual([{ n: 1 }, [{ n: 1 }]]);
    expect(leftovers).toMatchObject([{ kind: 'provider', name: 'legacy', explicitSubscriptions: 1 }]);
    expect([
      await rig.silo.subscriptions.list(rig.silo.grain(Watcher, 'w')),
      (await rig.silo.status()).leftovers,
    ]).toEqual([[], []]);
  });
});
