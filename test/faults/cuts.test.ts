import { Grain, memoryStore } from 'millrace';
import { describe, expect, test } from 'vitest';
import { decodeRecord, encodeRecord } from '../../core/storage/layout.ts';
import { broker } from '../support/broker.ts';
import { gate } from '../support/faulty-store.ts';
import { Counter, Keeper, keeperOf, Numbers, Relayed, startRig, upTo } from './support.ts';

const Watcher = keeperOf('watcher', Numbers, undefined, { implicit: false });
const from = (first, count) => upTo(count).map((index) => first + index);
const rigOn = (log, options = {}, store = memoryStore()) =>
  startRig(store, { grains: [Counter, Watcher], providers: { default: log.provider }, ...options });
const publish = (rig, items, key = 'k') => rig.silo.stream(Numbers, key).nextBatch(items);
const letters = async (rig) => (await rig.silo.deadLetters.list()).map(({ error }) => error.message);

/** Changes the records under a prefix, in a store that is not in use. `rename` may give each another key. */
async function rewrite(store, prefix, change, rename = (key, _value) => key) {
  await store.open({ serviceId: 'default', logger: console });
  for (const record of await store.scan(prefix, { limit: 1000 })) {
    const value = change(decodeRecord(record), record.key);
    await store.write([{ ...record, value: undefined }]);
    await store.write([{ ...record, key: rename(record.key, value), version: 0, value: encodeRecord(value) }]);
  }
  await store.close();
}

/** Takes out all that release 0.1.0 did not store. */
async function asFirstRelease(store) {
  const withoutEpochs = ({ epochs: _, ...subscription }) => subscription;
  await rewrite(store, 'checkpoint/', ({ offset, marks }) => ({ offset, marks }));
  await rewrite(store, 'subscription/', (entry) => ({ ...entry, subscription: withoutEpochs(entry.subscription) }));
  await rewrite(store, 'named/', withoutEpochs);
  await rewrite(store, 'grain/', (fields) =>
    fields
      .with(
        3,
        fields[3].filter((_, index, all) => all[index - (index % 3) + 1] >= 0),
      )
      .with(4, fields[4].map(withoutEpochs)),
  );
}

/** One release of a type whose grains keep their items, unless they are `stuck`. */
const release = (key, stuck = (_grain, _item) => false, keeps = true) =>
  class extends Keeper {
    static type = 'tally';
    static implicit = [{ stream: Numbers, key }];
    onActivate() {
      this.observe(Numbers, (item) => {
        if (stuck(this.key, item)) throw new Error('not now');
        if (keeps) this.keep(item);
      });
    }
  };
const patiently = { retry: { attempts: 1000, delayMs: 1000 } };

describe('routes that a silo stored and never used', () => {
  test.each(['before', 'after'])("do not bind, though their key sorts %s the next silo's", async (order) => {
    const store = memoryStore();
    const rig = await startRig(store, {
      grains: [
        release(
          (key) => `old-${key}`,
          () => true,
        ),
      ],
      ...patiently,
    });
    const isRoutes = ({ args: [writes] }) => writes.some(({ key }) => key.startsWith('routes/'));
    const routes = rig.faults.inject('write', (proceed) => proceed(), { when: isRoutes });
    const dealt = async (key) => (await rig.silo.diagnostics.inspect(rig.silo.grain('tally', key))).active;
    await publish(rig, [0], 'a');
    await expect.poll(() => dealt('old-a')).toBeTruthy();
    routes.lift();
    const stopping = gate();
    const held = rig.faults.inject('write', (proceed) => proceed().finally(() => stopping.opened), { when: isRoutes });
    await publish(rig, [1, 2], 'b');
    await expect.poll(() => held.hits).toBe(1);
    const stopped = rig.silo.stop();
    setImmediate(stopping.open);
    await stopped;
    held.lift();
    await rig.start({
      grains: [
        release(
          (key) => `new-${key}`,
          () => true,
        ),
      ],
    });
    await expect.poll(() => dealt('new-b')).toBeTruthy();
    await rig.silo.stop();
    const isStale = ({ routes }) => routes[0][2] === 'old-b';
    await rewrite(
      store,
      'routes/',
      (record) => record,
      (key, record) => (isStale(record) ? key.replace(/(\/\w{11}-)/, order === 'before' ? '$1!' : '$1~') : key),
    );
    await rig.start({ grains: [release((key) => `new-${key}`)] });

    expect([await rig.settled('tally', 'old-a'), await rig.settled('tally', 'new-b')]).toEqual([[0], [1, 2]]);
  });
});

test.each(['before', 'after'])(
  'a cut without epochs is refused if its partition went away %s the start looked',
  async (when) => {
    const log = broker({ partitions: 2, spansPartitions: true });
    log.write(0, 'numbers', 'k', upTo(50));
    const rig = await rigOn(log);
    await rig.silo.drain();
    await rig.silo.stop();
    const port = log.provider.createLog();
    const { read } = port;
    if (when === 'before') log.offline.add(0);
    else
      port.read = (partition, request) => read(partition, request).finally(() => partition === 0 && log.offline.add(0));
    await rig.start();
    port.read = read;
    log.cut(0, 20);
    log.write(0, 'numbers', 'k', from(100, 40));
    log.offline.clear();

    await expect(rig.silo.drain()).rejects.toThrow(/LOG_REPLACED.*acceptLoss/);
    expect(await rig.silo.grain(Counter, 'k').seen()).toEqual(upTo(50));
  },
);

describe('a publish whose floor an election has cut away', () => {
  class Sender extends Grain {
    static type = 'sender';
    send(items) {
      return this.stream(Numbers, 'k').nextBatch(items);
    }
  }

  /** The log holds 100 entries. It is cut to 50 just before the sender's first append, which `then` follows. */
  async function sendAcrossCut(then) {
    const log = broker({ epochs: true });
    const port = log.provider.createLog();
    const { append } = port;
    const rig = await rigOn(log, { grains: [Sender, Counter] });
    await rig.silo.stream(Relayed, 'other').nextBatch(upTo(100));
    await rig.silo.drain();
    const appended = gate();
    port.append = async (partition, entries) => {
      port.append = append;
      log.cut(0, 50);
      await append(partition, entries);
      appended.open();
      return then(log, () => append(partition, entries));
    };
    await rig.silo.grain(Sender, 's').send(upTo(10));
    await appended.opened;
    return rig;
  }
  const regrow = (log) => log.write(0, 'relayed', 'other', upTo(100));

  test('counts once if the log repeats it within one append', async () => {
    const rig = await sendAcrossCut((_, again) => again());
    expect(await rig.settled(Counter, 'k')).toEqual(upTo(10));
  });

  test('counts once if it is sent again when the log has grown past the floor', async () => {
    const rig = await sendAcrossCut((log) => {
      regrow(log);
      throw new Error('timed out');
    });
    expect(await rig.settled(Counter, 'k')).toEqual(upTo(10));
  });

  test('counts once if the next silo sends it again', async () => {
    const rig = await sendAcrossCut((log) => {
      regrow(log);
      return gate().opened;
    });
    await rig.crash();
    await rig.start();
    expect(await rig.settled(Counter, 'k')).toEqual(upTo(10));
  });
});

describe('an upgrade from 0.1.0', () => {
  const prefixed = (key) => `g-${key}`;

  /** Streams `a` and `b` have had one event each and then two more, and the checkpoint has these marks. */
  async function upgraded(before, after, marks, { stuck = undefined, keeps = true } = {}) {
    const store = memoryStore();
    const rig = await startRig(store, { grains: [release(before, stuck, keeps)], ...patiently });
    for (const [item, key] of [...'abbaab'].entries()) await publish(rig, [item], key);
    if (stuck === undefined) await rig.silo.drain();
    else await expect.poll(() => rig.silo.grain('tally', before?.('b') ?? 'b').seen()).toContain(5);
    await rig.silo.stop();
    await asFirstRelease(store);
    await rewrite(store, 'checkpoint/', (saved, key) => (key.includes('/explicit/') ? saved : { offset: 6, marks }));
    await rig.start({ grains: [release(after, undefined, keeps)] });
    await rig.silo.drain();
    return rig;
  }
  const stuck = (grain, item) => grain.endsWith('a') && item > 0;

  test.each([
    ['its next event', 3],
    ["another grain's event", 1],
  ])('that removes the key function loses nothing of a grain marked at %s', async (_, offset) => {
    const rig = await upgraded(prefixed, undefined, [['g-a', offset]], { stuck });
    expect([await rig.settled('tally', 'g-a'), await rig.settled('tally', 'a')]).toEqual([[0], [3, 4]]);
    expect(await letters(rig)).toEqual([expect.stringMatching(/key function .* Offsets \d to 5/)]);
  });

  test.each([
    ['a key function', prefixed, 'g-a'],
    ['none', undefined, 'a'],
  ])("that keeps %s records no loss for a mark at another grain's event", async (_, key, grain) => {
    const rig = await upgraded(key, key, [[grain, 1]], { stuck });
    expect([await rig.settled('tally', grain), await letters(rig)]).toEqual([[0, 3, 4], []]);
  });

  test('records no loss for such a mark if the grains store nothing', async () => {
    expect(await letters(await upgraded(prefixed, prefixed, [['g-a', 1]], { keeps: false }))).toEqual([]);
  });

  test("notices a function that moves only some of a grain's streams", async () => {
    const store = memoryStore();
    const rig = await startRig(store, { grains: [release(() => 'a', stuck)], ...patiently });
    await publish(rig, [0], 'a');
    await rig.silo.drain();
    await rig.restart({ grains: [] });
    await publish(rig, [1], 'b');
    await rig.silo.stop();
    await asFirstRelease(store);
    await rewrite(store, 'checkpoint/', (saved, key) =>
      key.includes('/explicit/') ? saved : { offset: 2, marks: [['a', 1]] },
    );
    await rig.start({ grains: [release((key) => key)] });

    expect([await rig.settled('tally', 'b'), await letters(rig)]).toEqual([
      [1],
      [expect.stringMatching(/key function/)],
    ]);
  });

  test('skips no new event after a later cut, whatever kind of position 0.1.0 left', async () => {
    const log = broker({ epochs: true });
    const store = memoryStore();
    const rig = await rigOn(log, {}, store);
    const heard = [];
    const listen = () => rig.silo.stream(Numbers, 'k').subscribe((item) => heard.push(item), { name: 'out' });
    await publish(rig, upTo(50));
    await rig.silo.grain(Watcher, 'late').watch('k');
    await listen();
    await rig.silo.drain();
    await rig.silo.stop();
    await asFirstRelease(store);
    await rig.start();
    await rig.silo.stop();
    log.cut(0, 20);
    log.write(0, 'numbers', 'k', from(100, 40));
    await rig.start().then(listen);

    expect(await rig.settled(Counter, 'k')).toEqual([...upTo(50), ...from(100, 40)]);
    expect([await rig.settled(Watcher, 'late'), heard]).toEqual([from(100, 40), from(100, 40)]);
  });

  test('counts nothing twice that 0.1.0 handled after a rollback and a clean election', async () => {
    const log = broker({ epochs: true });
    const store = memoryStore();
    const rig = await rigOn(log, {}, store);
    for (const first of [0, 10]) {
      log.epoch++;
      await publish(rig, from(first, 10));
      await rig.silo.drain();
      await rig.silo.stop();
      await asFirstRelease(store);
      await rewrite(store, 'checkpoint/', () => ({ offset: 0, marks: [] }));
      await rig.start();
    }

    expect([await rig.settled(Counter, 'k'), await letters(rig)]).toEqual([upTo(20), []]);
  });
});
