import { defineStream, embeddedStore, Grain, memoryStore } from 'millrace';
import { expect, test } from 'vitest';
import { failAfter, failBefore, faultyStore, touchesGrain } from '../../support/faulty-store.ts';
import { recordingLogger, scratchDir } from '../../support/scratch.ts';
import { keys, placesOf, testCluster } from '../cluster/harness.ts';
import { coded, gate, range, testSilo } from '../support.ts';
import { fakeClock, HOUR, MINUTE, SECOND, START } from './fake-clock.ts';

const Rings = defineStream('rings');

function alarms({ silo = '', onTick = (_tick, _grain) => {}, options = {} } = {}) {
  return class Alarm extends Grain {
    static type = 'alarm';
    static options = options;
    #ticks = this.state('ticks', () => []);
    onActivate() {
      this.runtime.onReminder(async (tick) => {
        this.#ticks.update((ticks) => void ticks.push(tick));
        await this.stream(Rings, this.key).next(tick.name);
        await onTick(tick, this);
      });
    }
    set(name, when, refuse = false) {
      if (when === undefined) this.runtime.cancelReminder(name);
      else this.runtime.setReminder(name, when);
      if (refuse) throw new Error('refused');
    }
    setMany(count) {
      for (const index of range(count)) this.runtime.setReminder(`${index}`, { delayMs: HOUR });
    }
    list() {
      return this.runtime.reminders();
    }
    ticks() {
      return this.#ticks.value;
    }
    where() {
      return silo;
    }
  };
}

async function setUp(hooks = {}, options = {}) {
  const clock = fakeClock();
  const silo = await testSilo([alarms(hooks)], { clock, ...options });
  return { clock, silo, alarm: silo.grain('alarm', 'a') };
}

const names = async (alarm) => (await alarm.ticks()).map(({ name }) => name);

test('a one-off reminder wakes a grain that has gone, at its time and once', async () => {
  const { clock, silo, alarm } = await setUp({}, { idleMs: SECOND });
  await alarm.set('late', { at: START + HOUR });
  await alarm.set('early', { delayMs: MINUTE });
  await clock.pass(silo, SECOND, SECOND, MINUTE - 2 * SECOND - 1);
  expect((await silo.status()).activations).toBe(0);
  await clock.pass(silo, 1);
  expect((await silo.status()).activations).toBe(1);
  expect(await alarm.ticks()).toEqual([{ name: 'early', dueAt: START + MINUTE, missed: 0, attempt: 1 }]);
  await clock.pass(silo, HOUR, HOUR);
  expect([await names(alarm), await alarm.list()]).toEqual([['early', 'late'], []]);
});

test('setting, replacing and cancelling commit with the turn', async () => {
  const { clock, silo, alarm } = await setUp();
  for (const name of ['kept', 'cancelled', 'put off']) await alarm.set(name, { delayMs: MINUTE });
  await expect(alarm.set('never set', { delayMs: 1 }, true)).rejects.toThrow('refused');
  await expect(alarm.set('kept', undefined, true)).rejects.toThrow('refused');
  await alarm.set('cancelled', undefined);
  await alarm.set('put off', { delayMs: HOUR });
  await clock.pass(silo, MINUTE);
  expect([await names(alarm), await alarm.list()]).toEqual([['kept'], [{ name: 'put off', dueAt: START + HOUR }]]);
});

test('drain waits for a reminder that is due already', async () => {
  const { silo, alarm } = await setUp();
  await alarm.set('now', { delayMs: 0 });
  await alarm.set('past', { at: new Date(0) });
  await silo.drain();
  expect((await names(alarm)).sort()).toEqual(['now', 'past']);
});

test.each(['memory', 'embedded'])(
  'after a restart on the %s store, missed ticks fire as one, and the schedule holds',
  async (kind) => {
    const [memory, dataDir] = [memoryStore(), scratchDir()];
    const store = () => (kind === 'memory' ? memory : embeddedStore({ dataDir }));
    const { clock, silo, alarm } = await setUp({}, { store: store() });
    await alarm.set('beat', { intervalMs: MINUTE });
    await alarm.set('last day', { at: new Date(8.64e15) });
    await clock.pass(silo, MINUTE);
    await silo.stop();
    expect(clock.waiting()).toBe(0);
    clock.jump(4.5 * MINUTE);

    const next = await testSilo([alarms()], { clock, store: store() });
    await clock.pass(next, MINUTE / 2 - 1, 1);
    const ticks = await next.grain('alarm', 'a').ticks();
    expect(ticks.map(({ dueAt, missed }) => `${(dueAt - START) / MINUTE} ${missed}`)).toEqual(['1 0', '5 3', '6 0']);
  },
);

test('a tick that throws is undone and tried again after a growing pause, and counts once', async () => {
  const attempts = [];
  const onTick = ({ attempt }) => {
    if (attempts.push(attempt) < 3) throw new Error('not yet');
  };
  const logger = recordingLogger();
  const { clock, silo, alarm } = await setUp({ onTick }, { logger, retry: { attempts: 1, delayMs: SECOND } });
  const rings = [];
  await silo.stream(Rings, 'a').subscribe((name) => rings.push(name));
  await alarm.set('once', { delayMs: MINUTE });
  await clock.pass(silo, MINUTE, SECOND, SECOND);
  expect([attempts, await alarm.ticks()]).toEqual([[1, 2], []]);
  await clock.pass(silo, SECOND, HOUR);
  expect([await alarm.ticks(), rings]).toMatchObject([[{ dueAt: START + MINUTE, attempt: 3 }], ['once']]);
  expect(logger.lines.filter(({ fields }) => fields.error === 'not yet')).toHaveLength(2);
});

test.each([
  ['is lost', failBefore],
  ['lands and is reported as failed', failAfter],
])('a tick whose write %s counts once', async (_, fault) => {
  const faults = faultyStore(memoryStore());
  const { clock, silo, alarm } = await setUp({}, { store: faults.connect() });
  const rings = [];
  await silo.stream(Rings, 'a').subscribe((name) => rings.push(name));
  await alarm.set('once', { delayMs: MINUTE });
  const rule = faults.inject('write', fault, { when: touchesGrain('alarm'), times: 1 });
  await clock.pass(silo, MINUTE, MINUTE);
  expect([rule.hits, await names(alarm), rings]).toEqual([1, ['once'], ['once']]);
});

test('a handler can cancel its own reminder, or one that is due behind it, and set it again', async () => {
  const onTick = ({ name }, grain) => {
    if (name !== 'first') return;
    for (const other of ['first', 'second']) grain.set(other, undefined);
    grain.set('third', { delayMs: HOUR });
  };
  const { clock, silo, alarm } = await setUp({ onTick });
  await alarm.set('third', { delayMs: 3 });
  await alarm.set('second', { delayMs: 2 });
  await alarm.set('first', { intervalMs: 1 });
  await clock.pass(silo, MINUTE);
  expect(await names(alarm)).toEqual(['first']);
  await clock.pass(silo, HOUR);
  expect(await names(alarm)).toEqual(['first', 'third']);
});

test('a stuck handler delays no other grain', async () => {
  const stuck = gate();
  const fired = new Set();
  const onTick = (_, { key }) => fired.add(key) && key === 'a' && stuck.opened;
  const { clock, silo, alarm } = await setUp({ onTick });
  await alarm.set('stuck', { delayMs: 1 });
  await Promise.all(range(300).map((key) => silo.grain('alarm', key).set('free', { delayMs: MINUTE })));
  clock.jump(1);
  await expect.poll(() => fired.size).toBe(1);
  clock.jump(MINUTE);
  await expect.poll(() => fired.size).toBe(301);
  stuck.open();
});

test('a reminder with no handler is kept, and the log says what is missing', async () => {
  class Deaf extends Grain {
    static type = 'alarm';
    set() {
      this.runtime.setReminder('hello', { delayMs: 0 });
    }
  }
  const [clock, store, logger] = [fakeClock(), memoryStore(), recordingLogger()];
  const silo = await testSilo([Deaf], { clock, store, logger });
  await silo.grain(Deaf, 'a').set();
  await silo.drain();
  await silo.stop();
  expect(logger.lines.at(-1).fields.error).toContain('Call this.runtime.onReminder');
  const next = await testSilo([alarms()], { clock, store });
  await clock.pass(next, MINUTE);
  expect(await names(next.grain('alarm', 'a'))).toEqual(['hello']);
});

test('bad reminders are refused by name', async () => {
  const { alarm } = await setUp();
  for (const [name, when, text] of [
    ['', { delayMs: 1 }, "A reminder's name"],
    ['a', {}, 'needs one of'],
    ['a', { at: new Date(), delayMs: 1 }, 'needs one of'],
    ['a', { at: new Date(Number.NaN) }, 'options.at'],
    ['a', { at: Number.POSITIVE_INFINITY }, 'options.at'],
    ['a', { intervalMs: 0 }, 'options.intervalMs'],
    ['a', { delay: 1 }, 'Did you mean "delayMs"'],
  ])
    await expect(alarm.set(name, when)).rejects.toEqual(coded('INVALID_OPTION', text));
  await expect(alarm.setMany(10_001)).rejects.toEqual(coded('TOO_LARGE', '10000 reminders'));
  expect(await alarm.list()).toEqual([]);
});

test.each([
  ['stops', undefined],
  ['stops', 'random'],
  ['dies', undefined],
])('each tick counts once while a silo joins and another %s (placement: %s)', async (end, placement) => {
  const clock = fakeClock();
  const cluster = testCluster((silo) => [alarms({ silo, options: { placement } })], { clock });
  const faults = faultyStore(cluster.store);
  const a = await cluster.start('a', { store: faults.connect() });
  await Promise.all(keys.map((key) => a.grain('alarm', key).set('beat', { intervalMs: MINUTE })));
  const counted = async (silo, ...minutes) => {
    const minutesOf = async (key) =>
      (await silo.grain('alarm', key).ticks()).map(({ dueAt }) => (dueAt - START) / MINUTE);
    await expect.poll(() => Promise.all(keys.map(minutesOf))).toEqual(keys.map(() => minutes));
  };
  clock.jump(MINUTE);
  const b = await cluster.start('b');
  await counted(b, 1);
  await clock.pass(b, MINUTE);
  await counted(b, 1, 2);
  expect(await placesOf(b, 'alarm')).toContain('a');
  if (end === 'dies') faults.inject(['read', 'write', 'scan', 'due'], failBefore);
  clock.jump(MINUTE);
  await a.stop({ timeoutMs: end === 'dies' ? 0 : undefined });
  await counted(b, 1, 2, 3);
  await clock.pass(b, MINUTE);
  await counted(b, 1, 2, 3, 4);
});
