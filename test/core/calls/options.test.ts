import { setTimeout as delay } from 'node:timers/promises';
import { defineStream, Grain, withCallOptions } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { callFrom, coded, gate, messages, PLACES, range, testSilo } from './places.ts';

const Jobs = defineStream('jobs');
const Chores = defineStream('chores', { provider: 'simple' });
const forever = () => new Promise(() => {});

test.each(PLACES)('one-way calls from %s resolve before they run, keep their order and log errors', async (place) => {
  const held = gate();
  class Diary extends Grain {
    static type = 'diary';
    static options = { methods: { note: { oneWay: true } } };
    #notes = this.state('notes', () => []);
    note(item) {
      return this.add(item);
    }
    async add(item) {
      await held.opened;
      this.#notes.update((notes) => void notes.push(item));
      if (item === 1) throw new Error('blot');
      return 'a result';
    }
    notes() {
      return this.#notes.value;
    }
  }
  const { caller, logger } = await callFrom(place, [Diary]);
  const diary = caller.grain(Diary, 'a');
  const chosen = withCallOptions(diary, { oneWay: true });
  expect(await Promise.all([diary.note(0), diary.note(1), chosen.add(2)])).toEqual([undefined, undefined, undefined]);
  await expect(chosen.ad(3)).rejects.toEqual(coded('UNKNOWN_METHOD', 'Did you mean "add"'));
  held.open();
  expect(await diary.notes()).toEqual([0, 2]);
  expect(messages(logger)).toContain('A one-way call failed. blot');
});

test('an immutable method shares its arguments and result within a silo, and another copies them', async () => {
  class Echo extends Grain {
    static type = 'echo';
    static options = { methods: { shared: { immutable: true } } };
    shared(value) {
      return value;
    }
    copied(value) {
      return value;
    }
  }
  const value = { list: range(3) };
  const echo = (await testSilo([Echo])).grain(Echo, 'a');
  expect(await echo.shared(value)).toBe(value);
  expect(await echo.copied(value)).not.toBe(value);
  const { caller } = await callFrom('a client', [Echo]);
  expect(await caller.grain(Echo, 'a').shared(value)).toEqual(value);
});

test.each(PLACES)("a method's timeout replaces its type's, and one from %s replaces both", async (place) => {
  const held = gate();
  class Slow extends Grain {
    static type = 'slow';
    static options = { methods: { hasty: { timeoutMs: 20 } } };
    hasty() {
      return held.opened;
    }
    plain() {
      return forever();
    }
  }
  const { caller } = await callFrom(place, [Slow]);
  const patient = withCallOptions(caller.grain(Slow, 'a'), { timeoutMs: Number.POSITIVE_INFINITY }).hasty();
  await expect(caller.grain(Slow, 'b').hasty()).rejects.toEqual(coded('TIMEOUT', 'within 20 ms'));
  const impatient = withCallOptions(caller.grain(Slow, 'c'), { timeoutMs: 30 });
  await expect(impatient.plain()).rejects.toEqual(coded('TIMEOUT', 'within 30 ms'));
  held.open('done');
  expect(await patient).toBe('done');
});

test.each(PLACES)('heartbeats keep a call from %s open past its timeout, until they stop', async (place) => {
  let beating = true;
  class Worker extends Grain {
    static type = 'worker';
    static options = { methods: { work: { timeoutMs: 150 } } };
    async work(beats) {
      while (beats && beating) {
        this.runtime.heartbeat();
        await delay(1);
      }
      if (this.key !== 'finishes') await forever();
      return 'done';
    }
  }
  const { caller } = await callFrom(place, [Worker]);
  const work = (key, beats) => caller.grain(Worker, key).work(beats);
  const calls = Promise.allSettled([work('finishes', true), work('hangs', true)]);
  for (const key of ['first', 'second']) await expect(work(key, false)).rejects.toEqual(coded('TIMEOUT'));
  beating = false;
  expect(await calls).toMatchObject([{ value: 'done' }, { reason: coded('TIMEOUT', 'did not finish') }]);
});

test('the time that a call has waited under its own timeout is not held against onActivate', async () => {
  const [busy, activating] = [gate(), gate()];
  let activations = 0;
  class Sleeper extends Grain {
    static type = 'sleeper';
    static options = { callTimeoutMs: 400, methods: { wait: { timeoutMs: Number.POSITIVE_INFINITY } } };
    onActivate() {
      return ++activations === 2 ? activating.opened : undefined;
    }
    wait() {
      this.runtime.deactivateOnIdle();
      return busy.opened;
    }
  }
  const sleeper = (await testSilo([Sleeper])).grain(Sleeper, 'a');
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  onTestFinished(() => vi.useRealTimers());
  const first = sleeper.wait();
  await vi.advanceTimersByTimeAsync(100);
  const calls = Promise.allSettled([first, sleeper.wait()]);
  await vi.advanceTimersByTimeAsync(1000);
  busy.open('done');
  await vi.advanceTimersByTimeAsync(200);
  activating.open();
  expect([await calls, activations]).toMatchObject([[{ value: 'done' }, { value: 'done' }], 2]);
});

test("an observer's timeout replaces its type's", async () => {
  const held = gate();
  class Handler extends Grain {
    static type = 'handler';
    static implicit = [Jobs, Chores];
    onActivate() {
      this.observe(Jobs, forever, { timeoutMs: 20 });
      this.observe(Chores, forever, { timeoutMs: 30 });
    }
  }
  class Patient extends Grain {
    static type = 'patient';
    static implicit = [Jobs];
    static options = { callTimeoutMs: 10 };
    onActivate() {
      this.observe(Jobs, () => held.opened, { timeoutMs: Number.POSITIVE_INFINITY });
    }
  }
  const { host } = await callFrom(PLACES[0], [Handler, Patient], { retry: { attempts: 1 } });
  await host.stream(Jobs, 'a').next(1);
  await expect.poll(() => host.deadLetters.list()).toHaveLength(1);
  await expect(host.stream(Chores, 'a').next(1)).rejects.toEqual(coded('TIMEOUT', 'within 30 ms'));
  held.open();
  await host.drain();
  expect(await host.deadLetters.list()).toMatchObject([
    { subscriber: { type: 'handler' }, error: coded('TIMEOUT', 'within 20 ms') },
  ]);
});

test('bad method options and call options are refused by name', async () => {
  const start = (options) =>
    testSilo([
      class Odd extends Grain {
        static type = 'odd';
        static options = options;
        count() {}
        async *items() {}
      },
    ]);
  await expect(start({ methods: { cont: {} } })).rejects.toEqual(coded('INVALID_OPTION', 'Did you mean "count"'));
  await expect(start({ methods: { count: { readonly: true } } })).rejects.toEqual(
    coded('INVALID_OPTION', '"readOnly"'),
  );
  await expect(start({ methods: { items: { oneWay: true } } })).rejects.toEqual(coded('INVALID_GRAIN', 'one-way'));
  await expect(start({ statelessWorkers: 2 })).rejects.toEqual(coded('INVALID_GRAIN', 'streams its results'));
  const odd = (await start({})).grain('odd', 'a');
  for (const options of [{ timeoutMs: 0 }, { signal: {} }, { context: { a: 1 } }, { context: { a: 'x'.repeat(5000) } }])
    expect(() => withCallOptions(odd, options)).toThrow(`call options.${Object.keys(options)}`);
  expect(() => withCallOptions({}, {})).toThrow('Expected a grain reference');
});
