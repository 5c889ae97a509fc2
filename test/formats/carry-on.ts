// Today's code opens what a release wrote in history.ts, and carries on from there.
import { compareTokens, match, parseToken } from 'millrace';
import { beforeAll, expect, test } from 'vitest';
import { comparable, HOUR_MS, LONG_ID, LONG_KEY, Readings, SAMPLE, Samples, startLater, WRITTEN_AT } from './app.ts';

export async function itemsOf(silo, stream, key, options) {
  const items = [];
  const subscription = await silo.stream(stream, key).subscribe((item) => items.push(item), options);
  await silo.drain();
  await subscription.close();
  return items;
}

/**
 * `restore(defer)` puts a fixture in place, and gives its `store`, `provider` and `tokens`. The tests share one silo,
 * so those that add to `readings/a` come last.
 */
export function carryOn(restore) {
  const running = {};
  const seen = (type, key) => running.silo.grain(type, key).seen();
  const numbers = async (options) => (await itemsOf(running.silo, Readings, 'a', options)).map(({ n }) => n);
  const ofWatcher = async (name) => (await seen('watcher', 'w')).filter((line) => line.startsWith(name)).join();

  beforeAll(async () => {
    const cleanUps = [];
    const { tokens, ...backend } = await restore((cleanUp) => cleanUps.unshift(cleanUp));
    Object.assign(running, { tokens, silo: await startLater(backend) });
    await running.silo.drain();
    return async () => {
      await running.silo.stop();
      for (const cleanUp of cleanUps) await cleanUp();
    };
  });

  test('states and events hold every kind of value', async () => {
    const states = await running.silo.grain('vault', LONG_KEY).get();
    const events = await itemsOf(running.silo, Samples, 'all', { from: 'earliest' });
    expect([...states, ...events].map(comparable)).toStrictEqual([SAMPLE, SAMPLE, SAMPLE]);
  });

  test('nothing counts twice, although the checkpoints are behind the cursors', async () => {
    expect(await seen('meter', 'a')).toEqual(['implicit 1', 'implicit 2', 'implicit 4 acme']);
    expect(await seen('meter', 'marks')).toEqual(['error broken', 'complete']);
    expect(await seen('alarm', 'all')).toEqual(['hot 2', 'error broken', 'complete', 'hot 4 acme']);
    expect(await Promise.all(['all', 'hot', 'even'].map(ofWatcher))).toEqual([
      'all 2,all 3,all 4 acme',
      'hot 2,hot 4 acme',
      'even 2,even 4 acme',
    ]);
  });

  test('a grain that the checkpoint marks as lagging gets its event', async () => {
    expect(await seen('meter', 'slow')).toEqual(['implicit 10']);
  });

  test('the outbox is sent, and what it had sent already counts once', async () => {
    const courier = running.silo.grain('courier', 'c');
    expect(await seen('clerk', 'office')).toEqual(['implicit 1', 'implicit 2']);
    expect(await courier.sent()).toBe(2);
    await running.silo.stream(Readings, 'gone').next({ n: 30 });
    await running.silo.drain();
    expect(await courier.seen()).toEqual(['late 2', 'late 4 acme']);
    expect(await running.silo.diagnostics.inspect(courier)).toMatchObject({ unsent: 0 });
  });

  test('the reminders that are due fire, and keep their schedule', async () => {
    expect(await seen('watcher', 'sleeper')).toEqual(['once missed 0']);
    expect(await seen('watcher', 'ticker')).toEqual(['hourly missed 2']);
    const { reminders } = await running.silo.diagnostics.inspect(running.silo.grain('watcher', 'ticker'));
    const hours = Object.fromEntries(reminders.map(({ name, dueAt }) => [name, (dueAt - WRITTEN_AT) / HOUR_MS]));
    expect(hours).toEqual({ hourly: 4, later: 1000 });
  });

  test('old tokens resume, and events keep their tokens, kinds and contexts', async () => {
    const [first, second] = [running.tokens.first, running.tokens.second].map(parseToken);
    expect(await numbers({ from: first })).toEqual([1, 2, 3, 4]);
    expect(await numbers({ after: second })).toEqual([3, 4]);
    expect(compareTokens(first, second)).toBeLessThan(0);

    const heard = [];
    const note = (_item, { token, context }) => heard.push({ token, context });
    const observer = { next: note, error: ({ message }) => heard.push(message), complete: () => heard.push('end') };
    for (const key of ['a', 'marks']) {
      const subscription = await running.silo.stream(Readings, key).subscribe(observer, { from: 'earliest' });
      await running.silo.drain();
      await subscription.unsubscribe();
    }
    expect(heard).toMatchObject([
      { token: first },
      { token: second },
      {},
      { context: { tenant: 'acme' } },
      'broken',
      'end',
    ]);
  });

  test('the dead letters are listed, and replay', async () => {
    const { deadLetters } = running.silo;
    const letters = await deadLetters.list();
    const failure = { attempts: 2, error: { name: 'RangeError', message: 'It is out of range.', code: 'RANGE' } };
    expect(letters).toMatchObject([
      { ...failure, item: { n: 3 }, stream: { key: 'a' }, subscriber: { type: 'meter', key: 'a' } },
      { ...failure, item: { n: 21 }, stream: { key: 'post' }, subscriber: { type: 'courier', subscription: 'post' } },
    ]);
    for (const { id } of letters) await deadLetters.replay(id);
    expect((await seen('meter', 'a')).at(-1)).toBe('implicit 3');
    expect((await seen('courier', 'c')).at(-1)).toBe('post 21');
    expect(await deadLetters.list()).toEqual([]);
  });

  test('an old publish id is still known', async () => {
    const a = running.silo.stream(Readings, 'a');
    await a.next({ n: -1 }, { id: 'first' });
    await a.nextBatch([{ n: -2 }, { n: -3 }], { id: LONG_ID });
    expect(await numbers({ from: 'earliest' })).toEqual([1, 2, 3, 4]);
  });

  test('each subscription goes on with its filter, and a named one resumes where it was', async () => {
    const before = (await seen('watcher', 'w')).length;
    const [token] = await running.silo.stream(Readings, 'a').nextBatch([{ n: 5, hot: true }, { n: 6 }]);
    expect(await numbers({ name: 'audit', filter: match({ n: { $ne: 5 } }) })).toEqual([4, 6]);
    expect((await seen('watcher', 'w')).slice(before).sort()).toEqual(['all 5', 'all 6', 'even 6', 'hot 5']);
    expect((await seen('meter', 'a')).slice(-2)).toEqual(['implicit 5', 'implicit 6']);
    expect((await seen('alarm', 'all')).slice(-2)).toEqual(['hot 4 acme', 'hot 5']);
    expect(compareTokens(parseToken(running.tokens.second), token)).toBeLessThan(0);
  });

  return running;
}
