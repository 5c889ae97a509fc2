import { match } from 'millrace';
import { describe, expect, test } from 'vitest';
import { fleet, News, Readings, Signals } from './support.ts';

describe.each([1, 2])('on %i silos', (size) => {
  test('looking at a grain neither activates nor stores it', async () => {
    const { silo, home, device, key, world } = await fleet(size);
    await silo.diagnostics.explain(device, Readings, key);
    expect(await silo.diagnostics.inspect(device)).toEqual({
      stored: false,
      active: false,
      silo: home.address,
      running: [],
      waiting: 0,
      states: [],
      subscriptions: [],
      reminders: [],
      unsent: 0,
    });
    expect(world.activations).toBe(0);
  });

  test('a stuck grain shows its state, subscriptions, reminders and mailbox', async () => {
    const { silo, device, key, release } = await fleet(size);
    const item = { at: new Date(5), big: 2n ** 70n, tags: new Set(['a']) };
    await silo.stream(Readings, key).next(item);
    await silo.subscriptions.add(device, News, 'all', { name: 'hot', filter: match({ n: 1 }) });
    await device.remind();
    await silo.drain();
    const calls = [device.hold(), device.hold(), device.hold()];
    await expect
      .poll(() => silo.diagnostics.inspect(device))
      .toMatchObject({
        stored: true,
        active: true,
        running: [expect.stringContaining('hold')],
        waiting: 2,
        states: [{ name: 'seen', value: item }],
        subscriptions: [
          { name: 'hot', stream: { provider: 'default', namespace: 'news', key: 'all' }, filter: match({ n: 1 }) },
        ],
        reminders: [{ name: 'service', dueAt: expect.any(Number) }],
      });
    release();
    await Promise.all(calls);
  });

  test('feeds count the subscriptions of every silo', async () => {
    const { silo, device, farKey } = await fleet(size);
    await silo.subscriptions.add(device, News, 'a');
    const other = await silo.subscriptions.add(silo.grain('device', farKey), News, 'b');
    await silo.drain();
    const feed = (namespace, type, kind, count) => ({ provider: 'default', namespace, type, kind, count });
    const implicit = [feed('readings', 'device', 'implicit', 1), feed('site.*', 'site', 'implicit', 1)];
    expect(silo.diagnostics.feeds()).toEqual([...implicit, feed('news', 'device', 'explicit', 2)]);
    await other.unsubscribe();
    await expect.poll(() => silo.diagnostics.feeds()).toEqual([...implicit, feed('news', 'device', 'explicit', 1)]);
  });

  test('a monitor hears each thing once, on the silo that did it, until it is removed', async () => {
    const { silo, home, device, key } = await fleet(size);
    await silo.subscriptions.add(device, Signals, 'all');
    const heard = { published: 0, delivered: 0, retried: 0, dead: 0, calls: [], records: 0 };
    const removals = [
      silo.diagnostics.watch({ published: (_, count) => (heard.published += count) }),
      home.diagnostics.watch({
        delivered: (_grain, _provider, count) => (heard.delivered += count),
        retried: () => heard.retried++,
        deadLettered: () => heard.dead++,
        called: (grain, method, _ms, failed) => heard.calls.push([grain.key, method, failed]),
        committed: (records) => (heard.records += records),
      }),
    ];
    await silo.stream(Readings, key).nextBatch([{ n: 1 }, { bad: true }, { n: 2 }, { noise: 1 }]);
    await silo.stream(Signals, 'all').next({ n: 3 });
    await device.remind();
    await expect(device.fail()).rejects.toThrow('No.');
    await silo.drain();
    const calls = [
      [key, 'remind', false],
      [key, 'fail', true],
    ];
    const expected = { published: 5, delivered: 3, retried: 1, dead: 1, calls };
    expect(heard).toMatchObject(expected);
    expect(heard.records).toBeGreaterThan(0);
    for (const remove of removals) remove();
    await silo.stream(Readings, key).next({ n: 4 });
    await silo.drain();
    expect(heard).toMatchObject(expected);
  });
});

test('the turns of all of a key’s stateless workers are shown', async () => {
  const { silo, release } = await fleet(1);
  const worker = silo.grain('worker', 'w');
  const calls = [worker.hold(), worker.hold(), worker.hold(), silo.grain('worker', 'other').hold()];
  const running = [expect.stringContaining('hold'), expect.stringContaining('hold')];
  await expect.poll(() => silo.diagnostics.inspect(worker)).toMatchObject({ active: true, running, waiting: 1 });
  release();
  await Promise.all(calls);
});

test('a monitor that throws is removed, and harms nothing', async () => {
  const { silo, key } = await fleet(1);
  const heard = [];
  silo.diagnostics.watch({
    published() {
      heard.push('broken');
      throw new Error('Oops.');
    },
  });
  silo.diagnostics.watch({ published: () => heard.push('sound') });
  await silo.stream(Readings, key).next({ n: 1 });
  await silo.stream(Readings, key).next({ n: 2 });
  expect(heard).toEqual(['broken', 'sound', 'sound']);
});
