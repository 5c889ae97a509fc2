import { Grain, memoryStore } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { range, testSilo } from '../support.ts';
import { fakeClock, HOUR } from './fake-clock.ts';

const COUNT = 100_000;

test('100,000 reminders need no timer each, and only those that are due are read', async () => {
  const fired = [];
  class Alarm extends Grain {
    static type = 'alarm';
    onActivate() {
      this.runtime.onReminder(() => void fired.push(Number(this.key)));
    }
    set() {
      this.runtime.setReminder('ring', { delayMs: HOUR + Number(this.key) });
    }
  }
  const [clock, store] = [fakeClock(), memoryStore()];
  let read = 0;
  for (const name of ['read', 'scan', 'due']) {
    const inner = store[name];
    store[name] = async (...args) => {
      const records = await inner(...args);
      read += records.filter((record) => record?.key.startsWith('grain/')).length;
      return records;
    };
  }
  const realTimers = vi.spyOn(globalThis, 'setTimeout');
  onTestFinished(() => realTimers.mockRestore());

  const first = await testSilo([Alarm], { clock, store, callTimeoutMs: Number.POSITIVE_INFINITY });
  for (let from = 0; from < COUNT; from += 1000)
    await Promise.all(range(1000).map((index) => first.grain(Alarm, from + index).set()));
  await first.stop();

  read = 0;
  const silo = await testSilo([Alarm], { clock, store });
  await clock.pass(silo, HOUR - 1);
  expect([fired, (await silo.status()).activations]).toEqual([[], 0]);
  expect(read).toBeLessThan(300);

  await clock.pass(silo, 10_000);
  expect(fired.sort((left, right) => left - right)).toEqual(range(10_000));
  expect(read).toBeLessThan(25_000);
  // One for the reminders, and one for idle collection.
  expect(clock.mostTimers).toBe(2);
  expect(realTimers.mock.calls.length).toBeLessThan(COUNT / 20);
});
