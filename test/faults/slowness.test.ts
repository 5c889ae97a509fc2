import { setTimeout as delay } from 'node:timers/promises';
import { defineStream, storeStreams } from 'millrace';
import { describe, expect, test } from 'vitest';
import { failBefore, gate, slowBy, touchesGrain } from '../support/faulty-store.ts';
import { Counter, keeperOf, Numbers, startRig, stores, upTo } from './support.ts';

const BUFFER = 16;
const explicit = { implicit: false };

describe.each(stores)('slowness, on the %s store', (_, newStore) => {
  const start = (grains, options) => startRig(newStore(), { grains, bufferSize: BUFFER, ...options });
  const seenBy = (rig, type, key) => expect.poll(() => rig.silo.grain(type, key).seen());

  test('a slow subscriber does not delay a fast one, and gets everything in order across a restart', async () => {
    const all = upTo(10 * BUFFER);
    let [pauseMs, handled] = [50, 0];
    const Watcher = keeperOf(
      'watcher',
      Numbers,
      async ({ key }) => {
        if (key !== 'slow') return;
        // It goes no further than this before the restart, so the fast one cannot have waited for it.
        if (pauseMs > 0) await (++handled < BUFFER ? delay(pauseMs) : stopping.opened);
      },
      explicit,
    );
    const stopping = gate();
    const rig = await start([Watcher]);
    for (const key of ['slow', 'fast']) await rig.silo.grain(Watcher, key).watch('k');
    await rig.silo.stream(Numbers, 'k').nextBatch(all);

    await seenBy(rig, Watcher, 'fast').toEqual(all);
    expect(await rig.laggards()).toBe(1);
    const stopped = rig.silo.stop();
    stopping.open();
    await stopped;
    pauseMs = 0;
    await rig.start();
    expect(await rig.settled(Watcher, 'slow')).toEqual(all);
    expect(await rig.settled(Watcher, 'fast')).toEqual(all);
    expect(await rig.laggards()).toBe(0);
  });

  test('a stuck key does not delay the others, and misses nothing after a crash', async () => {
    const all = upTo(10 * BUFFER);
    const stuck = gate();
    const Uneven = keeperOf('uneven', Numbers, ({ key }) => (key === 'stuck' ? stuck.opened : undefined));
    const rig = await start([Uneven]);
    await Promise.all(all.flatMap((n) => ['stuck', 'free'].map((key) => rig.silo.stream(Numbers, key).next(n))));
    await seenBy(rig, Uneven, 'free').toEqual(all);

    // One more event moves the checkpoint, so that the crash leaves one that is past the stuck key's events.
    const when = ({ args: [writes] }) => writes.some(({ key }) => key.startsWith('checkpoint/'));
    const saved = gate();
    rig.faults.inject('write', (proceed) => proceed().finally(saved.open), { when, times: 1 });
    await rig.silo.stream(Numbers, 'another').next(0);
    await saved.opened;
    await rig.crash();
    stuck.open();
    await rig.start();
    expect(await rig.settled(Uneven, 'stuck')).toEqual(all);
    expect(await rig.settled(Uneven, 'free')).toEqual(all);
  });

  test('a stuck key with one event is left behind for good, and does not hold up each new buffer', async () => {
    const stuck = gate();
    const Uneven = keeperOf('uneven', Numbers, ({ key }) => (key === 'stuck' ? stuck.opened : undefined));
    const rig = await start([Uneven]);
    await rig.silo.stream(Numbers, 'stuck').next(0);
    await rig.silo.stream(Numbers, 'free').nextBatch(upTo(10 * BUFFER));

    await seenBy(rig, Uneven, 'free').toEqual(upTo(10 * BUFFER));
    expect(await rig.laggards()).toBe(1);
    stuck.open();
    expect(await rig.settled(Uneven, 'stuck')).toEqual([0]);
    expect(await rig.laggards()).toBe(0);
  });

  test('a key that rests between attempts does not delay the others', async () => {
    const all = upTo(10 * BUFFER);
    const Uneven = keeperOf('uneven', Numbers, ({ key }) => {
      if (key === 'failing') throw new Error('no');
    });
    const rig = await start([Uneven], { retry: { attempts: 2, delayMs: 3_600_000 } });
    await Promise.all(all.flatMap((n) => ['failing', 'free'].map((key) => rig.silo.stream(Numbers, key).next(n))));

    await seenBy(rig, Uneven, 'free').toEqual(all);
    expect(await rig.silo.grain(Uneven, 'failing').seen()).toEqual([]);
  });

  test('a grain type whose every key is stuck does not delay another type, and holds few grains', async () => {
    const keys = upTo(20 * BUFFER);
    const stuck = gate();
    const entered = new Set();
    const Stuck = keeperOf('stuck', Numbers, ({ key }) => entered.add(key) && stuck.opened);
    const rig = await start([Stuck, Counter]);
    await Promise.all(upTo(3).flatMap((n) => keys.map((key) => rig.silo.stream(Numbers, key).next(n))));

    await seenBy(rig, Counter, keys.at(-1)).toEqual(upTo(3));
    await expect.poll(() => rig.laggards()).toBeGreaterThan(0);
    expect(entered.size).toBeLessThanOrEqual(2 * BUFFER);
    stuck.open();
    await rig.silo.drain();
    for (const type of [Stuck, Counter])
      expect(await Promise.all(keys.map((key) => rig.silo.grain(type, key).seen()))).toEqual(keys.map(() => upTo(3)));
  });

  test('many stuck keys do not delay a free one, and all catch up while publishing goes on', async () => {
    const keys = ['free', ...upTo(100)];
    const stuck = gate();
    const Uneven = keeperOf('uneven', Numbers, ({ key }) => (key === 'free' ? undefined : stuck.opened));
    const rig = await start([Uneven], { bufferSize: 512 });
    const publish = (n) => Promise.all(keys.map((key) => rig.silo.stream(Numbers, key).next(n)));
    await Promise.all(upTo(40).map(publish));

    await seenBy(rig, Uneven, 'free').toEqual(upTo(40));
    expect(await rig.laggards()).toBeGreaterThan(0);
    stuck.open();
    for (const n of upTo(60).slice(40)) await publish(n);
    await rig.silo.drain();
    expect(await Promise.all(keys.map((key) => rig.silo.grain(Uneven, key).seen()))).toEqual(keys.map(() => upTo(60)));
  });

  test('a subscriber that publishes to a provider that is down does not delay another', async () => {
    const all = upTo(10 * BUFFER);
    const Exports = defineStream('exports', { provider: 'remote' });
    const send = (grain, n) => grain.stream(Exports, 'k').next(n < 20 ? 'x'.repeat(100_000) : '');
    const [Exporter, Watcher] = [
      keeperOf('exporter', Numbers, send, explicit),
      keeperOf('watcher', Numbers, undefined, explicit),
    ];
    const providers = { default: storeStreams({ partitions: 1 }), remote: storeStreams({ partitions: 1 }) };
    const rig = await start([Exporter, Watcher], { providers });
    const outage = rig.faults.inject('append', failBefore, { when: ({ log }) => log === 'remote' });
    for (const type of [Exporter, Watcher]) await rig.silo.grain(type, 'k').watch('k');
    await rig.silo.stream(Numbers, 'k').nextBatch(all);

    await seenBy(rig, Watcher, 'k').toEqual(all);
    outage.lift();
    expect(await rig.settled(Exporter, 'k')).toEqual(all);
    expect(await rig.history(Exports, 'k')).toHaveLength(all.length);
  });

  test('a slow store holds the reader back, and makes no laggards', async () => {
    let handled = 0;
    const Tally = keeperOf('tally', Numbers, () => void handled++);
    const rig = await start([Tally]);
    const samples = [];
    // Each write outlasts the reader's patience with a slow subscriber, and is looked at just before it goes through.
    const sampleThenWrite = (proceed) =>
      slowBy(200)(async () => {
        samples.push({ handled, laggards: await rig.laggards() });
        return proceed();
      });
    const slowness = rig.faults.inject('write', sampleThenWrite, { when: touchesGrain('tally'), times: 3 });
    await Promise.all(upTo(50).flatMap((n) => upTo(4).map((key) => rig.silo.stream(Numbers, key).next(n))));
    await rig.silo.drain();

    expect(slowness.hits).toBe(3);
    expect(samples.map(({ laggards }) => laggards)).toEqual([0, 0, 0]);
    for (const [index, sample] of samples.entries()) expect(sample.handled).toBeLessThanOrEqual((index + 1) * BUFFER);
    for (const key of upTo(4)) expect(await rig.silo.grain(Tally, key).seen()).toEqual(upTo(50));
  });
});
