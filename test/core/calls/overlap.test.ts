import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as settle } from 'node:timers/promises';
import { defineStream, Grain, withCallOptions } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Overlap } from '../../../core/grains/overlap.ts';
import { fakeClock } from '../time/fake-clock.ts';
import { callFrom, coded, gate, gather, PLACES, range, testSilo } from './places.ts';

const Entries = defineStream('entries');
const METHODS = { read: { readOnly: true }, cutIn: { interleave: true }, peek: { interleave: true, readOnly: true } };

/** Each turn waits until it is let go by name. One that may write first adds its name to the state. */
async function setUp(options = {}, place = PLACES[0]) {
  const [running, gates] = [new Set(), new Map()];
  const gateOf = (name) => gates.get(name) ?? gates.set(name, gate()).get(name);
  async function hold(name) {
    running.add(name);
    const error = await gateOf(name).opened;
    running.delete(name);
    if (error) throw error;
  }
  class Book extends Grain {
    static type = 'book';
    static implicit = [Entries];
    static options = { methods: { ...METHODS, glance: METHODS.peek, scribble: METHODS.read }, ...options };
    #names = this.state('names', () => []);
    onActivate() {
      this.observe(Entries, (name) => this.write(name));
      this.runtime.onReminder(({ name }) => this.write(name));
    }
    async write(name) {
      this.#names.update((names) => void names.push(name));
      await hold(name);
      return this.runtime.context.user;
    }
    cutIn(name) {
      return this.write(name);
    }
    async read(name) {
      await hold(name);
      return this.#names.value;
    }
    peek(name) {
      return this.read(name);
    }
    async glance() {
      return this.#names.value;
    }
    scribble(what) {
      if (what === 'state') return this.#names.set(['scribble']);
      if (what === 'reminder') return this.runtime.setReminder('scribble', { delayMs: 1 });
      return this.stream(Entries, 'b').next('scribble');
    }
    later(name) {
      if (name === 'reminder') this.runtime.setReminder(name, { delayMs: 1 });
      else this.runtime.setTimer(() => this.write(name), { delayMs: 1 });
    }
  }
  const clock = fakeClock();
  const { caller, host } = await callFrom(place, [Book], { clock });
  const book = caller.grain(Book, 'a');
  await book.glance();
  return {
    book,
    host,
    clock,
    end: (name, error = undefined) => gateOf(name).open(error),
    /** Waits for these to be running, and checks that no other has started once a later call has been answered. */
    async expectRunning(...names) {
      await expect.poll(() => [...running]).toEqual(expect.arrayContaining(names));
      await book.glance();
      await settle();
      expect([...running].sort()).toEqual(names.sort());
    },
  };
}

test.each(PLACES)("a reentrant grain's calls from %s overlap, each under its own context", async (place) => {
  const { book, end, expectRunning } = await setUp({ reentrant: true }, place);
  const calls = ['ann', 'bob'].map((user) => withCallOptions(book, { context: { user } }).write(user));
  await expectRunning('ann', 'bob');
  end('bob');
  expect(await calls[1]).toBe('bob');
  end('ann');
  expect([await calls[0], await book.glance()]).toEqual(['ann', ['ann', 'bob']]);
});

test('read-only calls overlap each other and no writer, and do not overtake one', async () => {
  const { book, end, expectRunning } = await setUp();
  const calls = [book.read('r1'), book.read('r2'), book.write('w'), book.read('r3')];
  await expectRunning('r1', 'r2');
  for (const name of ['r1', 'r2']) end(name);
  await expectRunning('w');
  for (const name of ['w', 'r3']) end(name);
  expect(await Promise.all(calls)).toEqual([[], [], undefined, ['w']]);
});

test.each(['state', 'reminder', 'publish'])('a read-only call is refused a change: %s', async (what) => {
  const { book } = await setUp();
  await expect(book.scribble(what)).rejects.toEqual(coded('INVALID_STATE', 'read-only'));
  expect(await book.glance()).toEqual([]);
});

test('an interleaving call passes those that are waiting', async () => {
  const { book, end, expectRunning } = await setUp();
  const calls = [book.write('w1'), book.write('w2'), book.cutIn('i')];
  await expectRunning('w1', 'i');
  for (const name of ['w1', 'w2', 'i']) end(name);
  await Promise.all(calls);
  expect(await book.glance()).toEqual(['w1', 'i', 'w2']);
});

test('a read-only call never sees what a writer beside it goes on to undo', async () => {
  const { book, end } = await setUp();
  const [before, writing, during] = [book.glance(), book.write('w'), book.glance()];
  expect([await before, await during]).toEqual([[], []]);
  end('w', new Error('no'));
  await expect(writing).rejects.toThrow('no');
  expect(await book.glance()).toEqual([]);
});

test('a throw undoes a reentrant call that ran alone, and not one that overlapped a writer', async () => {
  const { book, end, expectRunning } = await setUp({ reentrant: true });
  end('alone', new Error('no'));
  await expect(book.write('alone')).rejects.toThrow('no');
  const [thrower, other] = [book.write('thrower'), book.write('other')];
  await expectRunning('thrower', 'other');
  end('thrower', new Error('no'));
  await expect(thrower).rejects.toThrow('no');
  end('other');
  await other;
  expect(await book.glance()).toEqual(['thrower', 'other']);
});

test('a timeout fails all the turns that overlap, and undoes what none had committed', async () => {
  const { book } = await setUp({ reentrant: true });
  const calls = [book.write('patient'), withCallOptions(book, { timeoutMs: 1 }).write('hasty')];
  for (const { reason } of await Promise.allSettled(calls)) expect(reason).toEqual(coded('TIMEOUT'));
  expect(await book.glance()).toEqual([]);
});

test.each(['event', 'reminder'])('the turn of one %s never overlaps a writer, even if reentrant', async (name) => {
  const { book, host, clock, end, expectRunning } = await setUp({ reentrant: true });
  if (name === 'reminder') await book.later(name);
  const first = book.write('before');
  await expectRunning('before');
  if (name === 'reminder') clock.jump(1);
  else await host.stream(Entries, 'a').next(name);
  await expectRunning('before');
  end('before');
  await expectRunning(name);
  const later = [book.write('after'), book.cutIn('cut in'), book.peek('peek')];
  await expectRunning(name, 'peek');
  for (const each of [name, 'after', 'cut in', 'peek']) end(each);
  await Promise.all([first, ...later]);
  expect(await book.glance()).toEqual(['before', name, 'after', 'cut in']);
});

test("a reentrant grain's timer runs beside its calls", async () => {
  const { book, clock, end, expectRunning } = await setUp({ reentrant: true });
  await book.later('timer');
  const call = book.write('call');
  clock.jump(1);
  await expectRunning('call', 'timer');
  for (const name of ['call', 'timer']) end(name);
  await call;
});

test('a long mailbox is not searched again at every turn', async () => {
  const { book, end } = await setUp();
  const looks = vi.spyOn(Overlap.prototype, 'letsThrough');
  onTestFinished(() => looks.mockRestore());
  end('any');
  await Promise.all(range(300).map((index) => (index % 2 === 0 ? book.write('any') : book.read('any'))));
  expect(looks.mock.calls.length).toBeLessThan(300);
});

test('AsyncLocalStorage is not switched on by a grain whose turns neither overlap nor throw', async () => {
  const spies = ['run', 'enterWith'].map((name) => vi.spyOn(AsyncLocalStorage.prototype, name));
  onTestFinished(() => spies.map((spy) => spy.mockRestore()));
  const uses = () => spies.flatMap((spy) => spy.mock.calls).length;
  class Plain extends Grain {
    static type = 'plain';
    static implicit = [Entries];
    static options = { methods: { note: { oneWay: true, immutable: true, timeoutMs: 60_000 } } };
    onActivate() {
      this.observe(Entries, () => this.grain(Plain, 'b').note());
      this.runtime.onReminder(() => this.runtime.setTimer(() => {}, { delayMs: 1 }));
    }
    note() {
      this.runtime.setReminder('now', { delayMs: 0 });
    }
    async *items(_signal) {
      await this.stream(Entries, 'a').next(1);
      yield this.runtime.context.user;
    }
  }
  const pass = [(_, next) => next()];
  const clock = fakeClock();
  const silo = await testSilo([Plain], { clock, interceptors: { outgoing: pass, incoming: pass, delivery: pass } });
  const plain = withCallOptions(silo.grain(Plain, 'a'), { context: { user: 'ann' } });
  expect(await gather(plain.items(new AbortController().signal))).toEqual(['ann']);
  await clock.pass(silo, 1);
  expect(uses()).toBe(0);
  await setUp();
  expect(uses()).toBeGreaterThan(0);
});
