import { setImmediate as yieldNow } from 'node:timers/promises';
import { defineStream, Grain } from 'millrace';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { coded, errorOf, gate, range, testSilo, watchedStore } from '../support.ts';

const Notes = defineStream('notes');

/** A grain whose turns the test writes: `run(key, script)` calls `script` in a turn, with the grain. */
async function scripted(options = {}, grainOptions = {}) {
  const [scripts, reasons] = [[], []];
  class Scripted extends Grain {
    static type = 'scripted';
    static options = grainOptions;
    left = this.state('left', () => 0);
    right = this.state('right', () => ({ n: 0 }));

    onDeactivate(reason) {
      reasons.push(reason);
    }
    run(index) {
      return scripts[index](this);
    }
  }
  const silo = await testSilo([Scripted], options);
  const run = (key, script, from = silo) => from.grain(Scripted, key).run(scripts.push(script) - 1);
  return { silo, run, reasons };
}

function bump({ left, right }) {
  left.set(left.value + 1);
  right.update((value) => value.n++);
  return left.value;
}
const read = ({ left, right }) => [left.value, right.value.n];

test('a grain runs one turn at a time, in the order of the calls, while other grains go on', async () => {
  const { run } = await scripted();
  const [steps, released] = [[], gate()];
  const calls = range(3).map((n) =>
    run('a', async () => {
      steps.push(`begin ${n}`);
      await released.opened;
      await yieldNow();
      steps.push(`end ${n}`);
    }),
  );
  expect(await run('b', bump)).toBe(1);
  released.open();
  await Promise.all(calls);
  expect(steps).toEqual(range(3).flatMap((n) => [`begin ${n}`, `end ${n}`]));
});

describe('a turn that throws', () => {
  test('undoes all its states and publishes, and neither its calls nor the turns around it', async () => {
    const { silo, run } = await scripted();
    const notes = [];
    await silo.stream(Notes, 'k').subscribe((note) => notes.push(note));
    const turn = (note) => async (grain) => {
      bump(grain);
      await grain.stream(Notes, 'k').next(note);
      await run('called', bump, grain);
      if (note === 'undone') throw new Error(note);
    };
    await Promise.allSettled(['before', 'undone', 'after'].map((note) => run('a', turn(note))));
    await silo.drain();
    expect([await run('a', read), await run('called', read)]).toEqual([
      [2, 2],
      [3, 3],
    ]);
    expect(notes).toEqual(['before', 'after']);
  });

  test('keeps what commit() stored midway, which is durable and sent before the turn goes on', async () => {
    const { store, batches } = watchedStore();
    const { silo, run } = await scripted({ store });
    const sent = gate();
    await silo.stream(Notes, 'k').subscribe(sent.open);
    const call = run('a', async (grain) => {
      bump(grain);
      await grain.stream(Notes, 'k').next('committed');
      await grain.commit();
      const writes = batches.length;
      bump(grain);
      throw new Error(`${await sent.opened} in ${writes} write`);
    });
    await expect(call).rejects.toThrow('committed in 1 write');
    await silo.stop();
    expect(await (await scripted({ store })).run('a', read)).toEqual([1, 1]);
  });
});

test('commit() is refused in a delivery', async () => {
  const { silo, run } = await scripted({ retry: { attempts: 1 } });
  await run('a', async (grain) => {
    grain.observe(Notes, () => grain.commit());
    await grain.stream(Notes, 'k').subscribe();
  });
  await silo.stream(Notes, 'k').next(1);
  await silo.drain();
  expect(await silo.deadLetters.list()).toMatchObject([{ error: coded('NOT_SUPPORTED', 'commit() is for calls') }]);
});

test('between turns, a grain can change nothing', async () => {
  const { run } = await scripted();
  const escaped = gate();
  await run('a', (grain) => escaped.open(grain));
  const grain = await escaped.opened;
  const stream = grain.stream(Notes, 'k');
  for (const late of [() => bump(grain), () => stream.next(1), () => stream.subscribe(), () => grain.commit()]) {
    expect(await errorOf(late)).toEqual(coded('OUTSIDE_TURN'));
  }
  expect(await run('a', read)).toEqual([0, 0]);
});

describe('commits', () => {
  test('of many grains share their writes, and a turn that changes nothing makes none', async () => {
    const { store, batches, hold, release } = watchedStore();
    const { run } = await scripted({ store });
    await Promise.all(range(500).map((key) => run(key, read)));
    expect(batches).toEqual([]);

    let ran = 0;
    hold();
    const calls = range(500).map((key) => run(key, (grain) => (ran += bump(grain))));
    await expect.poll(() => ran).toBe(500);
    release();
    await Promise.all(calls);
    expect(batches.flat()).toHaveLength(500);
    // Two writes may have been in flight, and one more takes all the rest.
    expect(batches.length).toBeLessThanOrEqual(3);
  });

  test('of one grain pile up behind its write in flight, and no reply leaves before its commit', async () => {
    const { store, batches, hold, release } = watchedStore();
    const { run } = await scripted({ store });
    let replies = 0;
    const replied = (call) => call.catch(({ message }) => message).finally(() => replies++);
    hold();
    const first = replied(run('a', bump));
    await expect.poll(() => batches.length).toBe(1);
    const ranAll = gate();
    const later = [...Array(1000).fill(bump), read, () => Promise.reject(new Error('refused')), () => ranAll.open()];
    const calls = later.map((script) => replied(run('a', script)));
    await ranAll.opened;
    await run('b', read);
    expect([replies, batches.length]).toEqual([0, 1]);

    release();
    expect(await Promise.all([first, ...calls])).toEqual([...range(1001, 1), [1001, 1001], 'refused', undefined]);
    expect(batches).toHaveLength(2);
  });
});

test.for([
  ['the silo', [{ maxMailbox: 3 }, {}]],
  ['the type', [{ maxMailbox: 100 }, { maxMailbox: 3 }]],
])('a call beyond the maxMailbox of %s is refused, and the waiting ones run', async ([, options]) => {
  const { run } = await scripted(...options);
  const [running, released] = [gate(), gate()];
  const blocker = run('a', () => running.open() ?? released.opened);
  await running.opened;
  const waiting = range(3).map(() => run('a', bump));
  await expect(run('a', bump)).rejects.toEqual(coded('OVERLOADED', 'scripted "a" has 3 messages waiting'));
  released.open();
  expect(await Promise.all([blocker, ...waiting])).toEqual([undefined, 1, 2, 3]);
  expect(await run('a', bump)).toBe(4);
});

describe('a call that outlasts callTimeoutMs', () => {
  beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }));
  afterEach(() => void vi.useRealTimers());

  test.for([
    ['the silo', [{ callTimeoutMs: 400 }, {}]],
    ['the type', [{ callTimeoutMs: Number.POSITIVE_INFINITY }, { callTimeoutMs: 400 }]],
  ])('of %s fails, is undone, and costs the grain its activation', async ([, [options, grainOptions]]) => {
    const { run, reasons } = await scripted(options, grainOptions);
    const [running, released, late] = [gate(), gate(), gate()];
    const stuck = run('a', async (grain) => {
      running.open(bump(grain));
      await released.opened;
      late.open(await errorOf(() => bump(grain)));
    });
    const outcomes = Promise.allSettled([stuck, run('a', bump)]);
    await running.opened;
    await vi.advanceTimersByTimeAsync(350);
    expect(reasons).toEqual([]);
    await vi.advanceTimersByTimeAsync(150);
    expect(await outcomes).toMatchObject([
      { reason: coded('TIMEOUT', 'run on scripted "a" did not finish within 400 ms') },
      { reason: coded('TIMEOUT', 'did not start') },
    ]);
    // The abandoned code wakes in the middle of the new activation's turn.
    const lateError = await run('a', () => released.open() ?? late.opened);
    expect(lateError).toEqual(coded('OUTSIDE_TURN'));
    expect(await run('a', read)).toEqual([0, 0]);
    expect(reasons).toEqual(['discarded']);
  });

  test('while it waits for the store says that it may still commit', async () => {
    const { store, hold, release } = watchedStore();
    const { run } = await scripted({ store, callTimeoutMs: 400 });
    hold();
    const ran = gate();
    const failure = errorOf(() => run('a', (grain) => ran.open(bump(grain))));
    await ran.opened;
    await vi.advanceTimersByTimeAsync(500);
    expect(await failure).toEqual(coded('TIMEOUT', 'may still commit'));
    release();
    expect(await run('a', read)).toEqual([1, 1]);
  });
});

test('a cycle of calls fails with its path, without waiting for a timeout', async () => {
  const { run } = await scripted({ callTimeoutMs: Number.POSITIVE_INFINITY });
  const call = run('a', (a) => run('b', (b) => run('a', bump, b), a));
  await expect(call).rejects.toEqual(coded('CALL_CYCLE', 'scripted "a" → scripted "b" → scripted "a"'));
  expect(await run('a', read)).toEqual([0, 0]);
});

test('a grain may call itself if it does not wait for the answer', async () => {
  const { run } = await scripted();
  const answer = gate();
  await run('a', (grain) => answer.open(run('a', bump, grain)));
  expect(await answer.opened).toBe(1);
});
