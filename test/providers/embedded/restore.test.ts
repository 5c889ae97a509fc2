import { chmodSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { backupStore, compareTokens, defineStream, Grain, restoreStore, startSilo } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { entry, readAll } from '../../contracts/log.ts';
import { scratchDir } from '../../support/scratch.ts';
import { openLog } from './support.ts';

const Orders = defineStream<number>('orders');

class Till extends Grain {
  static readonly type = 'till';
  static readonly implicit = [Orders];
  readonly #seen = this.state('seen', () => [] as number[]);

  override onActivate() {
    this.observe(Orders, (order) => this.#seen.update((seen) => void seen.push(order)));
  }

  async seen() {
    return this.#seen.value;
  }
}

async function start(dataDir) {
  const silo = await startSilo({ dataDir, grains: [Till] });
  onTestFinished(() => silo.stop());
  return silo;
}

async function backUp(dataDir) {
  const backupDir = scratchDir();
  await backupStore({ dataDir, backupDir });
  return backupDir;
}

async function restore(backupDir) {
  const dataDir = scratchDir();
  await restoreStore({ dataDir, backupDir });
  return dataDir;
}

async function heard(silo, options) {
  const items = [];
  await silo.stream(Orders, 'k').subscribe((item) => void items.push(item), options);
  await silo.drain();
  return items;
}

test('each restore of one backup gives later tokens than all before, and an old token resumes at the new events', async () => {
  const dataDir = scratchDir();
  let silo = await start(dataDir);
  await silo.stream(Orders, 'k').next(1);
  const backup = await backUp(dataDir);
  let lost = await silo.stream(Orders, 'k').nextBatch([2, 3]);
  for (const order of [10, 20]) {
    await silo.stop();
    silo = await start(await restore(backup));
    const fresh = await silo.stream(Orders, 'k').nextBatch([order, order + 1]);
    expect(compareTokens(fresh[0], lost.at(-1))).toBe(1);
    expect(await heard(silo, { after: lost.at(-1) })).toEqual([order, order + 1]);
    expect(await heard(silo, { last: 3 })).toEqual([1, order, order + 1]);
    expect(await silo.grain(Till, 'k').seen()).toEqual([1, order, order + 1]);
    const { lag, partitions } = (await silo.status()).providers.default;
    expect([lag, partitions.every(({ end }) => end < 2 ** 51)]).toEqual([0, true]);
    lost = fresh;
  }
});

test('a backup taken under load holds all that was acknowledged before it, and counts each event once', async () => {
  const dataDir = scratchDir();
  const silo = await start(dataDir);
  let [acknowledged, publishing] = [0, true];
  const load = (async () => {
    for (; publishing; acknowledged += 10)
      await silo.stream(Orders, 'k').nextBatch(Array.from({ length: 10 }, (_, n) => acknowledged + n));
  })();
  await expect.poll(() => acknowledged).toBeGreaterThan(50);
  const before = acknowledged;
  const backup = await backUp(dataDir);
  publishing = false;
  await load;

  const restored = await start(await restore(backup));
  const logged = await heard(restored, { from: 'earliest' });
  expect(logged.length).toBeGreaterThanOrEqual(before);
  expect(logged).toEqual(logged.map((_, n) => n));
  expect(await restored.grain(Till, 'k').seen()).toEqual(logged);
});

test('a read-only backup restores to files that can be written', async () => {
  const dataDir = scratchDir();
  await openLog(dataDir);
  const backup = await backUp(dataDir);
  for (const name of readdirSync(backup)) chmodSync(join(backup, name), 0o444);
  const restored = await restore(backup);
  expect(readdirSync(restored).map((name) => statSync(join(restored, name)).mode & 0o200)).toEqual([0o200, 0o200]);
});

test('pages, streams, times, ids and retention all work across the gaps of several restores', async () => {
  let dir = scratchDir();
  const offsets = [];
  for (const count of [8192, 0, 300, 9000]) {
    const { log, close } = await openLog(dir);
    const entries = Array.from({ length: count }, (_, n) => entry(`k${(offsets.length + n) % 7}`));
    offsets.push(...(await log.append(0, entries)));
    await close();
    dir = await restore(await backUp(dir));
  }
  const { log, close } = await openLog(dir);
  const { end, gaps } = await log.bounds(0);
  const offsetsOf = async (options) => (await readAll(log, 0, options)).map(({ offset }) => offset);
  expect(await offsetsOf({})).toEqual(offsets);
  expect(await offsetsOf({ stream: { namespace: 'ns', key: 'k3' } })).toEqual(offsets.filter((_, n) => n % 7 === 3));
  expect(end - gaps.reduce((sum, { from, to }) => sum + to - from, 0)).toBe(offsets.length);
  expect(await log.read(0, { from: offsets.at(-1) + 5, wait: true })).toEqual({ entries: [], next: end });
  const [first] = (await log.read(0, { from: 9000 })).entries;
  expect([first.offset, await log.offsetAt(0, first.timestamp)]).toEqual([offsets[8192], offsets[8192]]);
  expect(await log.append(0, Array(2).fill(entry('k', '', { id: 'once' })))).toEqual([end, end]);
  await close();

  const trimmed = await openLog(dir, { maxBytes: 1 });
  await expect.poll(() => trimmed.log.bounds(0)).toMatchObject({ start: end + 1, end: end + 1 });
});

test('under a clock that stands in the past, two restores still land apart', async () => {
  const dataDir = scratchDir();
  await openLog(dataDir);
  const backup = await backUp(dataDir);
  vi.useFakeTimers({ toFake: ['Date'], now: 0 });
  onTestFinished(() => void vi.useRealTimers());
  const ends = new Set();
  for (const _ of [1, 2, 3]) ends.add((await (await openLog(await restore(backup))).log.bounds(0)).end);
  expect(ends.size).toBeGreaterThan(1);
  expect(Math.min(...ends)).toBeGreaterThanOrEqual(2 ** 28);
});
