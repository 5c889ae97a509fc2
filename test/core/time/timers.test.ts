import { Grain } from 'millrace';
import { expect, test } from 'vitest';
import { recordingLogger } from '../../support/scratch.ts';
import { coded, gate, testSilo } from '../support.ts';
import { fakeClock, MINUTE, SECOND } from './fake-clock.ts';

async function setUp(onRun = (_count) => {}, options = {}) {
  const reasons = [];
  class Ticker extends Grain {
    static type = 'ticker';
    #count = this.state('count', () => 0);
    #timer;
    start(when) {
      this.#timer = this.runtime.setTimer(() => {
        this.#count.set(this.#count.value + 1);
        return onRun(this.#count.value);
      }, when);
    }
    async cancel(wait = false) {
      if (wait) await held.opened;
      this.#timer.cancel();
    }
    count() {
      return this.#count.value;
    }
    async leave() {
      this.runtime.deactivateOnIdle();
      await null;
      this.runtime.deactivateOnIdle();
    }
    ended() {
      return reasons.length;
    }
    linger(ms) {
      this.runtime.delayDeactivation(ms);
    }
    onDeactivate(reason) {
      reasons.push(reason);
    }
  }
  const [clock, logger, held] = [fakeClock(), recordingLogger(), gate()];
  const silo = await testSilo([Ticker], { clock, logger, ...options });
  return { clock, logger, silo, held, reasons, ticker: silo.grain(Ticker, 'a') };
}

test('a timer runs after its delay and then at its interval, until it is cancelled', async () => {
  const { clock, silo, ticker } = await setUp();
  await ticker.start({ delayMs: 10, intervalMs: SECOND });
  const counts = [];
  for (const ms of [9, 1, SECOND - 1, 1, MINUTE]) {
    await clock.pass(silo, ms);
    counts.push(await ticker.count());
  }
  expect(counts).toEqual([0, 1, 1, 2, 3]);
  await ticker.cancel();
  await ticker.start({ delayMs: SECOND });
  await clock.pass(silo, SECOND, SECOND, SECOND);
  expect(await ticker.count()).toBe(4);
});

test('a run waits for the running turn, which can still cancel it', async () => {
  const { clock, silo, ticker, held } = await setUp();
  await ticker.start({ delayMs: SECOND });
  const cancelling = ticker.cancel(true);
  clock.jump(SECOND);
  held.open();
  await cancelling;
  await silo.drain();
  expect(await ticker.count()).toBe(0);
});

test('runs never pile up behind a slow one', async () => {
  const [began, slow] = [gate(), gate()];
  const { clock, silo, ticker } = await setUp(() => began.open() ?? slow.opened);
  await ticker.start({ intervalMs: SECOND });
  clock.jump(SECOND);
  await began.opened;
  for (let jumps = 0; jumps < 5; jumps++) clock.jump(SECOND);
  slow.open();
  await silo.drain();
  expect(await ticker.count()).toBe(1);
});

test('a run that throws is undone and logged, and the timer goes on', async () => {
  let runs = 0;
  const { clock, silo, ticker, logger } = await setUp(() => {
    if (++runs === 2) throw new Error('hiccup');
  });
  await ticker.start({ intervalMs: SECOND });
  await clock.pass(silo, SECOND, SECOND, SECOND);
  expect([runs, await ticker.count()]).toEqual([3, 2]);
  expect(logger.lines.at(-1)).toMatchObject({ level: 'error', fields: { error: 'hiccup' } });
});

test.each([
  [false, ['idle'], 1],
  [true, [], 2],
])('with keepAlive %s, a ticking grain is deactivated for %j', async (keepAlive, expected, timers) => {
  const { clock, silo, ticker, reasons } = await setUp(undefined, { idleMs: 4 * SECOND });
  await ticker.start({ intervalMs: 1.5 * SECOND, keepAlive });
  await clock.pass(silo, ...Array(12).fill(SECOND));
  expect([reasons, clock.waiting()]).toEqual([expected, timers]);
  await silo.stop();
  expect(clock.waiting()).toBe(0);
});

test('deactivateOnIdle ends the activation, with its timers, after the calls that are waiting', async () => {
  const { clock, silo, ticker, reasons } = await setUp();
  await ticker.start({ intervalMs: SECOND });
  expect(await Promise.all([ticker.leave(), ticker.ended()])).toEqual([undefined, 0]);
  expect(await ticker.count()).toBe(0);
  await clock.pass(silo, SECOND);
  expect([reasons, await ticker.count()]).toEqual([['requested'], 0]);
});

test('delayDeactivation keeps an idle grain for that long', async () => {
  const { clock, silo, ticker, reasons } = await setUp(undefined, { idleMs: SECOND });
  await ticker.linger(MINUTE);
  await clock.pass(silo, SECOND, SECOND, MINUTE - 3 * SECOND);
  expect(reasons).toEqual([]);
  await clock.pass(silo, SECOND);
  expect(reasons).toEqual(['idle']);
});

test('bad timers and delays are refused', async () => {
  const { ticker } = await setUp();
  for (const when of [undefined, {}, { delayMs: -1 }, { intervalMs: 0 }, { periodMs: 1 }])
    await expect(ticker.start(when)).rejects.toEqual(coded('INVALID_OPTION', 'timer options'));
  await expect(ticker.linger(-1)).rejects.toEqual(coded('INVALID_OPTION', 'The delay'));
});

test("the system's clock runs a short timer, and not one that is too long for setTimeout", async () => {
  const { silo, ticker } = await setUp(undefined, { clock: undefined });
  await ticker.start({ delayMs: 2 ** 31 + 1 });
  const short = silo.grain('ticker', 'b');
  await short.start({ delayMs: 20 });
  await expect.poll(() => short.count()).toBe(1);
  expect(await ticker.count()).toBe(0);
});
