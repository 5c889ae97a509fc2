import { memoryStore, startSilo } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { iotGrains } from '../../../apps/iot/grains/all.ts';
import { Readings, Silences } from '../../../apps/iot/grains/streams.ts';
import { readFleet } from '../../../apps/iot/report.ts';
import { scratchDir } from '../../support/scratch.ts';
import { startApp } from '../programs.ts';
import { expected, JSON_FLAGS, upTo } from './support.ts';

const MINUTE = 60_000;

function manualClock() {
  const start = Date.now();
  const alarms = new Set();
  let now = start;
  return {
    start,
    now: () => now,
    after(delayMs, action) {
      const alarm = { at: now + delayMs, action };
      alarms.add(alarm);
      if (delayMs <= 0) setImmediate(() => alarms.delete(alarm) && action());
      return () => alarms.delete(alarm);
    },
    moveTo(minute) {
      now = start + minute * MINUTE;
      for (const alarm of [...alarms]) if (alarm.at <= now && alarms.delete(alarm)) alarm.action();
    },
  };
}

async function watching(minutes, clock, store = memoryStore()) {
  const grains = iotGrains([], minutes && minutes * MINUTE);
  const Device = grains.find(({ type }) => type === 'device');
  Device.prototype.dueAt = function () {
    return this.runtime.reminders()[0]?.dueAt;
  };
  const silo = await startSilo({ grains, store, clock });
  onTestFinished(() => silo.stop());
  const silences = [];
  const minuteOf = (time) => time && (time - clock.start) / MINUTE;
  const note = ({ device, since }) => void silences.push([device, minuteOf(since)]);
  await silo.stream(Silences, 'all').subscribe(note, { from: 'earliest' });
  return {
    silo,
    silences,
    due: async (device) => minuteOf(await silo.grain(Device, device).dueAt()),
    async at(minute, ...devices) {
      clock.moveTo(minute);
      await silo.drain();
      for (const device of devices) await silo.stream(Readings, device).next({ fields: [['v', 1]] });
      await silo.drain();
    },
  };
}

test('each silence is raised once, and readings leave the reminder where it is', async () => {
  const { silo, silences, at, due } = await watching(10, manualClock());
  await at(0, 'a', 'b');
  await at(4, 'a');
  await at(8, 'a');
  expect(await due('a')).toBe(10);
  await at(10);
  await expect.poll(() => due('a')).toBe(18);
  await expect.poll(() => silences).toEqual([['b', 0]]);
  await at(18);
  await at(100, 'b');
  expect(await due('a')).toBeUndefined();
  await at(110);
  await expect
    .poll(() => silences)
    .toEqual([
      ['b', 0],
      ['a', 8],
      ['b', 100],
    ]);
  await silo.drain();
  expect(await readFleet(silo)).toMatchObject({ silences: 3, alerts: 0 });
});

test('a watch outlives its run, takes a new period, and ends in a run with none', async () => {
  const [clock, store] = [manualClock(), memoryStore()];
  const first = await watching(10, clock, store);
  await first.at(0, 'quiet', 'busy');
  await first.silo.stop();

  const second = await watching(2, clock, store);
  await second.at(1, 'busy');
  expect(await second.due('busy')).toBe(3);
  await second.at(3);
  await second.at(10, 'heard', 'unheard');
  const raised = [
    ['busy', 1],
    ['quiet', 0],
  ];
  await expect.poll(() => second.silences).toEqual(raised);
  await second.silo.stop();

  const third = await watching(undefined, clock, store);
  await third.at(11, 'heard');
  expect(await third.due('heard')).toBeUndefined();
  await third.at(20);
  await expect.poll(() => third.due('unheard')).toBeUndefined();
  await third.silo.drain();
  expect(third.silences).toEqual(raised);
});

test('--silent-after reports on standard error while a pipe is quiet, and leaves the JSON as it is', async () => {
  const { child, output, done } = startApp('iot', scratchDir(), ['-', ...JSON_FLAGS, '--silent-after', '0.2']);
  child.stdin.write(upTo(10_000));
  await expect.poll(() => output.stderr).toMatch(/^Device silent: "d7", since \d{4}-.*Z\.$/m);
  child.stdin.end(upTo(20_000).slice(upTo(10_000).length));
  const { code, stdout } = await done;
  expect({ code, figures: JSON.parse(stdout) }).toEqual({ code: 0, figures: expected() });
});
