import { compareTokens, Grain, memoryStore } from 'millrace';
import { describe, expect, test } from 'vitest';
import { backUp, broker } from '../support/broker.ts';
import { failBefore } from '../support/faulty-store.ts';
import { Counter, Keeper, keeperOf, Numbers, Receiver, Relay, Relayed, startRig, upTo } from './support.ts';

const Watcher = keeperOf('watcher', Numbers, undefined, { implicit: false });
const from = (first, count) => upTo(count).map((index) => first + index);
const rigOn = (log, options = {}, store = memoryStore()) =>
  startRig(store, { grains: [Counter, Watcher], providers: { default: log.provider }, ...options });
const publish = (rig, items, key = 'k') => rig.silo.stream(Numbers, key).nextBatch(items);
const losses = async (rig) =>
  (await rig.silo.deadLetters.list())
    .filter(({ error }) => error.code === 'EVENTS_LOST')
    .map(({ error }) => error.message);
const isCheckpoint = ({ args: [writes] }) => writes.some(({ key }) => key.startsWith('checkpoint/'));

/** The code that a refused start names. */
async function refusalOf(rig, options = {}) {
  const error = await rig.start(options).then(
    () => undefined,
    (error) => error,
  );
  expect(error).toMatchObject({ code: 'LOG_REPLACED' });
  return /acceptLoss: \['(.+)'\]/.exec(error.message)[1];
}

describe('a log whose epochs show where it was cut', () => {
  test.each(['stopped', 'running'])(
    'loses no later event while the silo is %s, and the loss is recorded',
    async (when) => {
      const log = broker({ epochs: true });
      const rig = await rigOn(log);
      const heard = [];
      const listen = () => rig.silo.stream(Numbers, 'k').subscribe((item) => heard.push(item), { name: 'out' });
      await listen();
      await publish(rig, from(0, 20));
      // It begins within the stretch that is lost.
      await rig.silo.grain(Watcher, 'late').watch('k');
      await rig.silo.drain();
      if (when === 'stopped') await rig.silo.stop();
      log.cut(0, 10);
      log.write(0, 'numbers', 'k', from(100, 15));
      if (when === 'stopped') await rig.start().then(listen);

      expect(await rig.settled(Counter, 'k')).toEqual([...from(0, 20), ...from(100, 15)]);
      expect(await rig.settled(Watcher, 'late')).toEqual(from(100, 15));
      expect(heard).toEqual([...from(0, 20), ...from(100, 15)]);
      expect(await losses(rig)).toEqual([expect.stringMatching(/lost offsets 10 to 19/)]);
      await rig.restart();
      expect(await rig.settled(Counter, 'k')).toHaveLength(35);
    },
  );

  test("is noticed by a grain's cursor when no checkpoint had got that far", async () => {
    const log = broker({ epochs: true });
    const rig = await rigOn(log);
    await publish(rig, from(0, 5));
    await rig.silo.drain();
    rig.faults.inject(
      'write',
      (_, call) =>
        call
          .proceedWith([call.args[0].filter(({ key }) => key.startsWith('grain/'))])
          .then(() => call.args[0].map(() => true)),
      { when: isCheckpoint },
    );
    await publish(rig, from(5, 15));
    await expect.poll(() => rig.silo.grain(Counter, 'k').seen()).toHaveLength(20);
    await rig.crash();
    rig.faults.liftAll();
    log.cut(0, 10);
    log.write(0, 'numbers', 'k', from(100, 15));
    await rig.start();

    expect(await rig.settled(Counter, 'k')).toEqual([...from(0, 20), ...from(100, 15)]);
    await expect.poll(() => losses(rig)).toHaveLength(1);
  });

  test('records nothing for an election that lost nothing', async () => {
    const log = broker({ epochs: true });
    const rig = await rigOn(log);
    await publish(rig, [1, 2]);
    await rig.silo.drain();
    log.epoch++;
    await publish(rig, [3]);
    await rig.silo.drain();
    await rig.crash();
    log.epoch++;
    await rig.start();
    await publish(rig, [4]);

    expect(await rig.settled(Counter, 'k')).toEqual([1, 2, 3, 4]);
    expect(await rig.silo.deadLetters.list()).toEqual([]);
  });
});

describe('a log that cannot say what it lost', () => {
  test.each([3, 30])('is refused with %i new events, and taken once the loss is accepted', async (count) => {
    const log = broker();
    const rig = await rigOn(log);
    await rig.silo.grain(Watcher, 'w').watch('k');
    const old = await publish(rig, from(0, 20));
    await rig.silo.drain();
    await rig.silo.stop();
    log.cut(0, 10);
    log.write(0, 'numbers', 'k', from(100, count));
    const code = await refusalOf(rig);
    await rig.start({ acceptLoss: [code] });
    const [token] = await publish(rig, ['last']);

    const all = [...from(0, 20), ...from(100, count), 'last'];
    expect(await rig.settled(Counter, 'k')).toEqual(all);
    expect(await rig.settled(Watcher, 'w')).toEqual(all);
    expect(compareTokens(token, old.at(-1))).toBe(1);
    expect(await rig.history(Numbers, 'k')).toEqual([...from(0, 10), ...from(100, count), 'last']);
    expect(await losses(rig)).toEqual([expect.stringMatching(/from offset 10 on/)]);
    expect((await rig.silo.status()).providers.default.lag).toBe(0);

    await rig.restart();
    expect(await rig.settled(Counter, 'k')).toEqual(all);
    await rig.silo.stop();
    log.cut(0, 11);
    expect(await refusalOf(rig)).not.toBe(code);
  });

  test('stops a running silo from reading, even if it has grown again by the time that it answers', async () => {
    const log = broker();
    const rig = await rigOn(log);
    await publish(rig, from(0, 20));
    await rig.silo.drain();
    log.offline.add(0);
    await expect.poll(async () => (await rig.silo.status()).providers.default.error).toMatch(/no leader/);
    await expect.poll(() => log.failedReads).toBeGreaterThan(0);
    log.cut(0, 10);
    log.write(0, 'numbers', 'k', from(100, 30));
    log.offline.clear();

    await expect(rig.silo.drain()).rejects.toThrow(/LOG_REPLACED.*acceptLoss/);
    expect(await rig.silo.grain(Counter, 'k').seen()).toEqual(from(0, 20));
  });

  test("is noticed by a grain's cursor, and the next start is refused though the log has grown since", async () => {
    const log = broker();
    const other = memoryStore();
    const store = memoryStore();
    const Apart = keeperOf('apart', Numbers);
    Apart.options = { store: 'other' };
    const rig = await rigOn(log, { grains: [Apart], stores: { other } }, store);
    await rig.silo.stop();
    const restore = await backUp(store);
    await rig.start();
    await publish(rig, from(0, 20));
    await rig.silo.drain();
    await rig.silo.stop();
    await restore();
    log.cut(0, 0);
    await rig.start();
    await publish(rig, ['new']);

    await expect(rig.silo.drain()).rejects.toThrow(/has counted more of partition 0/);
    await rig.crash();
    log.write(0, 'numbers', 'k', from(100, 30));
    await rig.start({ acceptLoss: [await refusalOf(rig)] });
    expect(await rig.settled(Apart, 'k')).toEqual([...from(0, 20), 'new', ...from(100, 30)]);
  });
});

describe('a log that has been replaced', () => {
  test.each([4, 1])('keeps subscriptions and dead letters once accepted, with %i partitions for 4', async (count) => {
    let fixed = false;
    const Picky = keeperOf('picky', Numbers, (_, item) => {
      if (item === 'bad' && !fixed) throw new Error('a bug');
    });
    const log = broker({ partitions: 4, epochs: true });
    log.epoch = 7;
    const rig = await rigOn(log, { grains: [Picky, Watcher] });
    const heard = [];
    const listen = () => rig.silo.stream(Numbers, 'a').subscribe((item) => heard.push(item), { name: 'out' });
    await listen();
    await rig.silo.grain(Watcher, 'w').watch('a');
    const [old] = await publish(rig, [1, 2, 'bad'], 'a');
    await rig.silo.drain();
    await rig.silo.stop();
    log.recreate(count);
    await rig.start({ acceptLoss: [await refusalOf(rig)] });
    await publish(rig, [3, 4], 'a');
    await listen();
    await rig.silo.drain();
    fixed = true;
    const [loss, letter, ...others] = await rig.silo.deadLetters.list();
    await rig.silo.deadLetters.replay(letter.id);

    expect([loss.error.message, others]).toEqual([expect.stringMatching(/was replaced/), []]);
    expect(await rig.settled(Picky, 'a')).toEqual([1, 2, 3, 4, 'bad']);
    expect(await rig.settled(Watcher, 'w')).toEqual([1, 2, 'bad', 3, 4]);
    expect(heard).toEqual([1, 2, 'bad', 3, 4]);
    await expect(rig.silo.stream(Numbers, 'a').subscribe(() => {}, { after: old })).rejects.toThrow(/TOKEN/);
  });

  test('is told from one whose server has only begun to name it', async () => {
    const log = broker();
    const rig = await rigOn(log);
    const [token] = await publish(rig, [1, 2]);
    await rig.silo.stop();
    log.formerly = [log.incarnation];
    log.incarnation = 'an id';
    await rig.start();
    const heard = [];
    await rig.silo.stream(Numbers, 'k').subscribe((item) => heard.push(item), { after: token });
    await rig.silo.drain();
    await rig.silo.stop();
    log.incarnation = 'another id';

    expect(heard).toEqual([2]);
    await refusalOf(rig);
  });
});

describe('a store that is restored beside a log that is not', () => {
  async function restored(grains, crashWhileRedoing = false) {
    const log = broker({ partitions: 2 });
    const store = memoryStore();
    const rig = await rigOn(log, { grains }, store);
    await publish(rig, from(0, 10));
    await rig.silo.drain();
    await rig.silo.stop();
    const restore = await backUp(store);
    await rig.start();
    await publish(rig, from(10, 90));
    await rig.silo.drain();
    await rig.silo.stop();
    await restore();
    if (crashWhileRedoing) {
      const held = rig.faults.inject('read', failBefore, {
        when: ({ args: [keys] }) => keys.some((key) => key.startsWith('grain/')),
      });
      await rig.start();
      await expect.poll(() => held.hits).toBeGreaterThan(0);
      await rig.crash();
      rig.faults.liftAll();
    }
    await rig.start();
    return { rig, log };
  }

  test.each([false, true])('publishes nothing twice (with a crash meanwhile: %s)', async (crash) => {
    const { rig, log } = await restored([Relay, Receiver], crash);
    await publish(rig, [100]);

    expect(await rig.settled(Relay, 'k')).toEqual(upTo(101));
    expect(await rig.settled(Receiver, 'k')).toEqual(upTo(101));
    expect(log.entries.flat()).toHaveLength(202);
    expect(JSON.stringify(rig.logger.lines)).toMatch(/older than the log/);
  });

  test("says so when a batch handler's publishes cannot be matched", async () => {
    class Batcher extends Keeper {
      static type = 'batcher';
      static implicit = [Numbers];
      onActivate() {
        this.observe(Numbers, { nextBatch: (items) => this.stream(Relayed, this.key).next(items.length) });
      }
    }
    const { rig } = await restored([Batcher]);
    await rig.silo.drain();

    expect(await losses(rig)).toEqual([expect.stringMatching(/batch handlers/)]);
  });
});

describe('several stores', () => {
  const Apart = keeperOf('apart', Numbers);
  Apart.options = { store: 'other' };

  test.each(['other', 'main'])('the %s one going back in time is recorded', async (which) => {
    const stores = { main: memoryStore(), other: memoryStore() };
    const rig = await rigOn(broker(), { grains: [Apart], stores: { other: stores.other } }, stores.main);
    await rig.silo.stop();
    const restore = await backUp(stores[which]);
    await rig.start();
    await publish(rig, [1]);
    await rig.silo.drain();
    await rig.restart();
    expect(await losses(rig)).toEqual([]);
    await rig.silo.stop();
    await restore();
    await rig.start();

    expect(await losses(rig)).toEqual([
      expect.stringMatching(which === 'main' ? /main store is older/ : /"other" is older/),
    ]);
  });

  test('a type that is moved without its records is recorded, and its subscriptions give dead letters', async () => {
    const Moved = keeperOf('watcher', Numbers, undefined, { implicit: false });
    Moved.options = { store: 'other' };
    const rig = await rigOn(broker(), { stores: { other: memoryStore() } });
    await rig.silo.grain(Watcher, 'w').watch('k');
    await rig.restart({ grains: [Moved] });
    await publish(rig, [1, 2]);
    await rig.silo.drain();

    expect(await rig.silo.deadLetters.list()).toMatchObject([
      { error: { message: expect.stringMatching(/were kept in the main store/) } },
      { item: 1, error: { code: 'NOT_FOUND' } },
      { item: 2 },
    ]);
  });
});

describe('partitions', () => {
  test('one that is added while the silo is down is read from its start, though the provider starts at the latest', async () => {
    const log = broker({ from: 'latest', spansPartitions: true });
    const rig = await rigOn(log);
    await rig.silo.grain(Watcher, 'w').watch('k');
    await rig.silo.stop();
    log.entries.push([]);
    log.write(1, 'numbers', 'k', [1, 2]);
    await rig.start();

    expect([await rig.settled(Counter, 'k'), await rig.settled(Watcher, 'w')]).toEqual([
      [1, 2],
      [1, 2],
    ]);
  });

  test('one that is out of reach at the first start holds up only itself', async () => {
    const log = broker({ partitions: 2, spansPartitions: true });
    log.write(0, 'numbers', 'k', [1]);
    log.write(1, 'numbers', 'k', [2]);
    log.offline.add(1);
    const rig = await rigOn(log);
    await expect.poll(() => rig.silo.grain(Counter, 'k').seen()).toEqual([1]);
    expect((await rig.silo.status()).providers.default).toMatchObject({
      error: expect.stringMatching(/Partition 1/),
      partitions: [{ partition: 0 }],
    });
    log.offline.clear();

    expect(await rig.settled(Counter, 'k')).toEqual([1, 2]);
  });
});

describe('a clock that was briefly wrong', () => {
  const YEAR_MS = 365 * 86_400_000;
  class Poller extends Grain {
    static type = 'poller';
    onActivate() {
      this.runtime.onReminder(() => {});
    }
    set(name, options) {
      this.runtime.setReminder(name, options);
    }
    dueIn() {
      return Object.fromEntries(
        this.runtime.reminders().map(({ name, dueAt }) => [name, Math.round((dueAt - Date.now()) / 3_600_000)]),
      );
    }
  }

  test.each([YEAR_MS, -YEAR_MS])('by %i ms leaves reminders where they belong', async (wrongBy) => {
    let skew = 0;
    const after = (ms, action) => {
      const timer = setTimeout(action, Math.min(ms, 2 ** 30));
      return () => clearTimeout(timer);
    };
    const rig = await startRig(memoryStore(), { grains: [Poller], clock: { now: () => Date.now() + skew, after } });
    const poller = () => rig.silo.grain(Poller, 'p');
    await poller().set('far', { delayMs: 2 * YEAR_MS });
    skew = wrongBy;
    await poller().set('fixed', { at: Date.now() + 2 * YEAR_MS });
    if (wrongBy > 0) await poller().set('hourly', { intervalMs: 3_600_000 });
    await rig.restart();
    await rig.silo.drain();
    skew = 0;
    await rig.restart();
    await rig.silo.drain();

    expect(await poller().dueIn()).toEqual({
      far: 17_520,
      fixed: 17_520,
      ...(wrongBy > 0 && { hourly: expect.toBeOneOf([0, 1]) }),
    });
  });
});
