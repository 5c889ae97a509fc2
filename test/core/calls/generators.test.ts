import { setImmediate as settle } from 'node:timers/promises';
import { Grain, withCallOptions } from 'millrace';
import { expect, test } from 'vitest';
import { fakeClock, MINUTE, SECOND } from '../time/fake-clock.ts';
import { aborting, callFrom, coded, errorOf, gate, gather, messages, PLACES, range } from './places.ts';

async function setUp(place = PLACES[0], options = {}, siloOptions = {}) {
  const began = gate();
  class Source extends Grain {
    static type = 'source';
    static options = options;
    #made = this.state('made', () => 0);
    #closed = this.state('closed', () => 0);
    async *count(limit, how = undefined, signal = undefined) {
      try {
        for (const number of range(limit)) {
          this.#made.set(number + 1);
          if (number === 2) began.open();
          if (number === 2 && how === 'throws') throw new RangeError('dry');
          if (number === 2 && how === 'waits') await aborting(signal);
          yield number;
        }
      } finally {
        await settle();
        this.#closed.set(this.#closed.value + 1);
        if (how === 'closes badly') await Promise.reject(new Error('jammed'));
      }
    }
    tally() {
      return { made: this.#made.value, closed: this.#closed.value };
    }
    leave() {
      this.runtime.deactivateOnIdle();
    }
  }
  class Front extends Grain {
    static type = 'front';
    async *doubled(limit) {
      for await (const number of this.grain(Source, 'a').count(limit)) yield 2 * number;
    }
  }
  const clock = fakeClock();
  const world = await callFrom(place, [Source], { near: [Front], clock, ...siloOptions });
  return { ...world, clock, began, source: world.caller.grain(Source, 'a') };
}

const iterate = (iterable) => iterable[Symbol.asyncIterator]();

test.each(PLACES)('a generator runs only as far as %s has read, and its grain is free meanwhile', async (place) => {
  const { source } = await setUp(place);
  const seen = [];
  for await (const number of source.count(1000)) {
    seen.push([number, (await source.tally()).made]);
    if (number === 2) break;
  }
  expect(seen).toEqual(range(3).map((number) => [number, number + 1]));
  expect(await source.tally()).toEqual({ made: 3, closed: 1 });
});

test.each(PLACES)("one grain's generator can read another's, for %s", async (place) => {
  const { caller, source } = await setUp(place);
  expect(await gather(caller.grain('front', 'a').doubled(4))).toEqual([0, 2, 4, 6]);
  for await (const _ of caller.grain('front', 'a').doubled(4)) break;
  expect(await source.tally()).toEqual({ made: 1, closed: 2 });
});

test.each(PLACES)('a throw reaches %s, and undoes only its own step', async (place) => {
  const { source } = await setUp(place);
  await expect(gather(source.count(5, 'throws'))).rejects.toMatchObject({ name: 'RangeError', message: 'dry' });
  expect(await source.tally()).toEqual({ made: 2, closed: 0 });
});

test.each([...PLACES.map((place) => [place, false]), [PLACES[0], true]])(
  'a signal from %s ends a step that is waiting, and the generator closes (reentrant: %s)',
  async (place, reentrant) => {
    const { source, began } = await setUp(place, { reentrant });
    const controller = new AbortController();
    const failure = errorOf(() => gather(source.count(1000, 'waits', controller.signal)));
    await began.opened;
    controller.abort();
    expect(await failure).toEqual(coded('ABORTED'));
    await expect.poll(() => source.tally(), { timeout: 10_000 }).toEqual({ made: 3, closed: 1 });
  },
);

test('a signal between two steps closes the generator, and fails the next', async () => {
  const { source } = await setUp();
  const controller = new AbortController();
  const numbers = iterate(withCallOptions(source, { signal: controller.signal }).count(1000));
  await numbers.next();
  controller.abort();
  expect(await source.tally()).toEqual({ made: 1, closed: 1 });
  await expect(numbers.next()).rejects.toEqual(coded('ABORTED'));
});

test('a deactivation closes the open generators, and their readers are told', async () => {
  const { source } = await setUp();
  const readers = [iterate(source.count(5)), iterate(source.count(5))];
  for (const reader of readers) await reader.next();
  await source.leave();
  for (const reader of readers) await expect(reader.next()).rejects.toEqual(coded('NOT_FOUND', 'deactivated'));
  expect(await source.tally()).toEqual({ made: 1, closed: 2 });
});

test('an open generator keeps its grain active, until it has been left unread for five minutes', async () => {
  const { source, host, clock } = await setUp(PLACES[0], { idleMs: SECOND });
  const numbers = iterate(source.count(5));
  for (const number of range(2)) {
    await clock.pass(host, 2 * MINUTE, 2 * MINUTE);
    expect((await numbers.next()).value).toBe(number);
  }
  await clock.pass(host, 5 * MINUTE, MINUTE, MINUTE);
  expect([(await host.status()).activations, await source.tally()]).toEqual([0, { made: 2, closed: 1 }]);
  await expect(numbers.next()).rejects.toEqual(coded('NOT_FOUND', 'left unread'));
});

test('a finally that throws after an early return is undone and logged', async () => {
  const { source, logger } = await setUp();
  for await (const _ of source.count(5, 'closes badly')) break;
  expect(await source.tally()).toEqual({ made: 1, closed: 0 });
  expect(messages(logger)).toContain('did not close cleanly. jammed');
});

test('misuse is an error, and never gives wrong items', async () => {
  const { source } = await setUp('a client');
  await expect(gather(source.tally())).rejects.toEqual(coded('NOT_SUPPORTED', 'async generator'));
  const oneWay = withCallOptions(source, { oneWay: true });
  await expect(gather(oneWay.count(1))).rejects.toEqual(coded('NOT_SUPPORTED', 'one-way'));
  await expect(gather(await source.count(1))).rejects.toThrow('not async iterable');
});
