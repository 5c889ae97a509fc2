import { defineStream, match } from 'millrace';
import { describe, expect, test } from 'vitest';
import { deepest, fleet, News, Readings, Signals } from './support.ts';

const fatesOf = async (silo, grain, stream, key, options = {}) =>
  (await silo.diagnostics.explain(grain, stream, key, options)).events.map(({ fates }) =>
    fates.map(({ fate }) => fate).join(),
  );

describe.each([1, 2])('on %i silos', (size) => {
  test('of heavy events, only the latest that fit are explained', async () => {
    const { silo, device, key } = await fleet(size);
    for (const n of [1, 2, 3, 4]) await silo.stream(Readings, key).next({ n, padding: 'x'.repeat(3 * 2 ** 20) });
    await silo.drain();

    const { events } = await silo.diagnostics.explain(device, Readings, key);

    expect(events.map(({ item, fates }) => [item.n, fates[0].fate])).toEqual([
      [3, 'handled'],
      [4, 'handled'],
    ]);
  });

  test('handled, filtered and dead events are told apart, whether or not they changed the state', async () => {
    const { silo, device, key } = await fleet(size);
    const items = [{ n: 1 }, { noise: true }, { bad: true }, { idle: true }];
    const tokens = await silo.stream(Readings, key).nextBatch(items);
    await silo.stream(Readings, 'another').next({ n: 2 });
    await silo.drain();
    const [letter] = await silo.deadLetters.list();
    const fates = [
      { fate: 'handled' },
      { fate: 'filtered' },
      { fate: 'dead-letter', detail: letter.id, error: 'The sensor is bad.' },
      { fate: 'handled' },
    ];
    expect(await silo.diagnostics.explain(device, Readings, key)).toEqual({
      durable: true,
      subscriptions: ['implicit'],
      events: items.map((item, index) => ({
        item,
        token: tokens[index],
        timestamp: expect.any(Number),
        fates: [{ subscription: 'implicit', ...fates[index] }],
      })),
    });
    expect(await fatesOf(silo, device, Readings, key, { last: 2 })).toEqual(['dead-letter', 'handled']);
  });

  test('a discarded dead letter is not called handled', async () => {
    const { silo, device, key } = await fleet(size);
    await silo.stream(Readings, key).next({ bad: true });
    await silo.drain();
    await silo.deadLetters.discard((await silo.deadLetters.list())[0].id);
    expect(await fatesOf(silo, device, Readings, key)).toEqual(['settled']);
  });

  test('a stuck grain is explained, and its events wait', async () => {
    const { silo, device, key, farKey, release } = await fleet(size);
    await silo.subscriptions.add(device, News, farKey);
    await silo.stream(Readings, key).nextBatch([{ hold: true }, { n: 1 }]);
    await expect.poll(async () => (await silo.diagnostics.inspect(device)).running).toHaveLength(1);
    await silo.stream(News, farKey).next({ idle: true });
    expect(await fatesOf(silo, device, Readings, key)).toEqual(['waiting', 'waiting']);
    expect(await fatesOf(silo, device, News, farKey)).toEqual(['waiting']);
    release();
    await expect.poll(() => fatesOf(silo, device, Readings, key)).toEqual(['handled', 'handled']);
    await expect.poll(() => fatesOf(silo, device, News, farKey)).toEqual(['handled']);
  });

  test('an event that is being retried shows its error, and holds up the next', async () => {
    const { silo, device, key } = await fleet(size, { retry: { attempts: 5, delayMs: 600_000, maxDelayMs: 600_000 } });
    await silo.stream(Readings, key).nextBatch([{ bad: true }, { n: 1 }]);
    await expect.poll(() => fatesOf(silo, device, Readings, key)).toEqual(['retrying', 'waiting']);
    const { events } = await silo.diagnostics.explain(device, Readings, key);
    expect(events[0].fates[0].error).toBe('The sensor is bad.');
  });

  test('a retry shows when another silo reads the stream', async () => {
    const retry = { attempts: 5, delayMs: 600_000, maxDelayMs: 600_000 };
    const { silo, device, farKey } = await fleet(size, { retry });
    await silo.subscriptions.add(device, News, farKey);
    await silo.stream(News, farKey).nextBatch([{ bad: true }, { n: 1 }]);
    await expect.poll(() => fatesOf(silo, device, News, farKey)).toEqual(['retrying', 'waiting']);
  });

  test('each explicit subscription has its own start and filter', async () => {
    const { silo, device, farKey } = await fleet(size);
    const news = silo.stream(News, farKey);
    await news.next({ n: 0 });
    expect(await silo.diagnostics.explain(device, News, farKey)).toMatchObject({
      subscriptions: [],
      events: [{ fates: [] }],
    });
    await silo.subscriptions.add(device, News, farKey, { name: 'late' });
    await silo.subscriptions.add(device, News, farKey, { name: 'small', from: 'earliest', filter: match({ n: 0 }) });
    await news.nextBatch([{ n: 1 }, { bad: true }]);
    await silo.drain();
    expect(await fatesOf(silo, device, News, farKey)).toEqual([
      'before-start,handled',
      'handled,filtered',
      'dead-letter,filtered',
    ]);
  });

  test('an event that goes to another grain names it, even if it died there', async () => {
    const { silo, device, key } = await fleet(size);
    const Doors = defineStream('site.doors');
    await silo.stream(Readings, 'another').next({ bad: true });
    await silo.stream(Doors, 'north/1').next({});
    await silo.stream(Doors, 'no slash').next({});
    await silo.drain();
    const { events } = await silo.diagnostics.explain(device, Readings, 'another');
    expect(events[0].fates).toEqual([{ subscription: 'implicit', fate: 'other-grain', detail: 'another' }]);
    expect(await fatesOf(silo, silo.grain('site', 'north'), Doors, 'north/1')).toEqual(['handled']);
    expect(await fatesOf(silo, silo.grain('site', key), Doors, 'north/1')).toEqual(['other-grain']);
    expect(await fatesOf(silo, silo.grain('site', key), Doors, 'no slash')).toEqual(['dead-letter']);
  });

  test('a simple stream has subscriptions and no events', async () => {
    const { silo, device } = await fleet(size);
    await silo.subscriptions.add(device, Signals, 'all');
    expect(await silo.diagnostics.explain(device, Signals, 'all')).toEqual({
      durable: false,
      subscriptions: ['default'],
      events: [],
    });
  });

  test('the deepest item and state can be shown', async () => {
    const { silo, device, key } = await fleet(size);
    await silo.stream(Readings, key).next(deepest());
    await silo.drain();
    expect((await silo.diagnostics.explain(device, Readings, key)).events[0].item).toEqual(deepest());
    expect((await silo.diagnostics.inspect(device)).states[0].value).toEqual(deepest());
  });
});

test('a bad question is refused by name', async () => {
  const { silo, device } = await fleet(1);
  const { explain } = silo.diagnostics;
  await expect(explain(device, Readings, 'k', { last: 101 })).rejects.toThrow(/INVALID_OPTION.*last/);
  await expect(explain(device, defineStream('site.*'), 'k')).rejects.toThrow(/is a pattern/);
  await expect(explain(device, defineStream('x', { provider: 'nope' }), 'k')).rejects.toThrow(/UNKNOWN_PROVIDER/);
  await expect(explain({}, Readings, 'k')).rejects.toThrow(/Expected a grain reference/);
});
