import { statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Database } from '../../../providers/embedded/database.ts';
import { pastPrefix, Space } from '../../../providers/embedded/layout.ts';
import { streamHash } from '../../../providers/embedded/stream-index.ts';
import { entry, readAll } from '../../contracts/log.ts';
import { scratchDir } from '../../support/scratch.ts';
import { openLog } from './support.ts';

const offsetsOf = (entries) => entries.map((each) => each.offset);
const stream = (key) => ({ namespace: 'ns', key });

/** Counts the packs, and all the values, that are fetched from LMDB from now on. */
function countFetches() {
  const counts = { packs: 0, values: 0 };
  const rows = Database.prototype.rows;
  vi.spyOn(Database.prototype, 'rows').mockImplementation(function* (...range) {
    for (const row of rows.apply(this, range)) {
      counts.packs++;
      counts.values++;
      yield row;
    }
  });
  for (const method of ['get', 'peek', 'keys']) {
    const original = Database.prototype[method];
    vi.spyOn(Database.prototype, method).mockImplementation(function (...args) {
      counts.values++;
      return original.apply(this, args);
    });
  }
  onTestFinished(() => void vi.restoreAllMocks());
  return counts;
}

function useFakeClock() {
  vi.useFakeTimers({ toFake: ['Date', 'setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('among 540,000 entries, opening reads no pack and a rare stream reads only its own', async () => {
  const dir = scratchDir();
  const writer = await openLog(dir);
  const rare = [0, 255, 256, 8191, 8192, 262_143, 262_144, 400_000, 530_000, 539_999];
  const common = Array.from({ length: 5000 }, (_, n) => entry(`k${n}`));
  for (let start = 0; start < 540_000; start += 4000) {
    const entries = Array.from({ length: 4000 }, (_, n) =>
      rare.includes(start + n) ? entry('rare') : common[(start + n) % 5000],
    );
    await writer.log.append(0, entries);
  }
  await writer.close();

  const counts = countFetches();
  const { log } = await openLog(dir);
  expect(counts.packs).toBe(0);
  expect(counts.values).toBeLessThan(10);
  expect(offsetsOf(await readAll(log, 0, { stream: stream('rare') }))).toEqual(rare);
  expect(counts.packs).toBeLessThanOrEqual(rare.length);
  expect(counts.values).toBeLessThan(100);
  const every5000th = Array.from({ length: 108 }, (_, n) => 5000 * n + 77);
  expect(offsetsOf(await readAll(log, 0, { stream: stream('k77'), limit: 16 }))).toEqual(every5000th);
});

test('keeps apart two streams with the same hash', async () => {
  const seen = new Map();
  let pair = [];
  for (let n = 0; pair.length === 0; n++) {
    const key = (n * 2_654_435_761).toString(36);
    const hash = streamHash(stream(key));
    if (seen.has(hash)) pair = [seen.get(hash), key];
    seen.set(hash, key);
  }
  const { log } = await openLog(scratchDir());
  await log.append(
    0,
    [...pair, ...pair].map((key) => entry(key, '', { id: 'same' })),
  );
  expect(offsetsOf(await readAll(log, 0, { stream: stream(pair[1]) }))).toEqual([1]);
});

test('overlapping appends to one partition get offsets of their own, and share an id once', async () => {
  const { log } = await openLog(scratchDir());
  const appends = ['a', 'b', 'c'].map((key) => log.append(0, [entry(key), entry('shared', '', { id: 'x' })]));
  expect(await Promise.all(appends)).toEqual([
    [0, 1],
    [2, 1],
    [3, 1],
  ]);
});

test('timestamps do not follow a clock that drifts back, even across a restart', async () => {
  useFakeClock();
  const dir = scratchDir();
  const first = await openLog(dir);
  const now = Date.now();
  await first.log.append(0, [entry('k')]);
  await first.close();
  vi.setSystemTime(now - 60_000);
  const { log } = await openLog(dir);
  await log.append(0, [entry('k')]);
  expect((await readAll(log, 0)).map((each) => each.timestamp)).toEqual([now, now]);
});

test('closing ends a waiting read with an empty page', async () => {
  const { log } = await openLog(scratchDir());
  const waiting = log.read(0, { from: 0, wait: true });
  await log.bounds(0);
  await log.close();
  expect(await waiting).toEqual({ entries: [], next: 0 });
});

test('after a restart, expired entries stay for one interval, then go in steps with all their index rows', async () => {
  useFakeClock();
  const dir = scratchDir();
  const first = await openLog(dir);
  for (let round = 0; round < 8; round++) {
    await first.log.append(
      0,
      Array.from({ length: 4096 }, (_, n) => entry(`k${n}`, '', { id: `${round}.${n}` })),
    );
  }
  await first.close();
  vi.setSystemTime(Date.now() + 86_400_000);
  const { log, close } = await openLog(dir, { maxAgeMs: 3_600_000 });
  vi.advanceTimersByTime(59_999);
  expect(await log.append(0, [entry('k0', '', { id: '0.0' })])).toEqual([0]);
  expect((await log.bounds(0)).start).toBe(0);
  const commits = vi.spyOn(Database.prototype, 'commit');
  onTestFinished(() => commits.mockRestore());
  vi.advanceTimersByTime(1);
  await expect.poll(async () => (await log.bounds(0)).start).toBe(32_768);
  expect(commits.mock.calls.length).toBeGreaterThan(3);
  await close();

  const database = await Database.open(dir);
  onTestFinished(() => database.close());
  const left = (space) => [...database.keys(Buffer.from(space), pastPrefix(Buffer.from(space)))].length;
  expect([Space.pack, Space.id, Space.streams, Space.edge].map(left)).toEqual([0, 0, 0, 2]);
});

test('under maxBytes the file levels off, and streams can still be read', async () => {
  const dir = scratchDir();
  const maxBytes = 4_000_000;
  const { log } = await openLog(dir, { partitions: 2, maxBytes });
  const payloads = [20, 100, 700, 60].map((bytes) => Buffer.alloc(bytes));
  const sizes = [];
  // About 100 MB in all, in packs of many sizes.
  for (let round = 0; round < 400; round++) {
    const batch = Array.from({ length: 50 + ((round * 37) % 900) }, (_, n) =>
      entry(`k${n % 50}`, '', { payload: payloads[round % 4], id: n % 4 === 0 ? `${round}.${n}` : undefined }),
    );
    await Promise.all([log.append(0, batch), log.append(1, batch)]);
    sizes.push(statSync(join(dir, 'data.mdb')).size);
  }
  expect(sizes.at(-1)).toBeLessThan(3 * maxBytes);
  expect(sizes.at(-1) - sizes[200]).toBeLessThan(maxBytes / 2);
  await log.close();
  await log.open();
  const all = await readAll(log, 0);
  expect(all[0].offset).toBeGreaterThan(100_000);
  const own = offsetsOf(all.filter((each) => each.key === 'k7'));
  expect(offsetsOf(await readAll(log, 0, { stream: stream('k7') }))).toEqual(own);
});
