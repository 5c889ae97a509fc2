import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { entry, readAll } from '../../contracts/log.ts';
import { scratchDir } from '../../support/scratch.ts';
import { openLog, openStore, startProgram } from './support.ts';

const names = ['a', 'b', 'c'];
const count = (from, to) => Array.from({ length: to - from }, (_, n) => from + n);
const idsOf = async (log, key) =>
  (await readAll(log, 0, { stream: { namespace: 'ns', key } })).map(({ id }) => Number(id));

async function startShared(dir, howMany, maxBytes = Infinity) {
  const programs = Array.from({ length: howMany }, () => startProgram(dir));
  const answers = await Promise.all(programs.map((program) => program.ask(`open shared ${maxBytes}`)));
  expect(answers).toEqual(programs.map(() => 'ok'));
  return programs;
}

test('a lone process and shared ones refuse each other, until they are killed', async () => {
  const dir = scratchDir();
  for (const program of await startShared(dir, 2)) {
    await expect(openStore(dir)).rejects.toThrow(/^ALREADY_RUNNING: .*as part of a cluster/);
    await program.kill();
  }
  const lone = startProgram(dir);
  expect(await lone.ask('open')).toBe('ok');
  await expect(openStore(dir, 'default', true)).rejects.toThrow(`process ${lone.child.pid}, and is not part of a`);
  await lone.kill();
  await openStore(dir, 'default', true);
});

test('appends from three processes are dense, in order for each, and free of duplicates', async () => {
  const dir = scratchDir();
  const programs = await startShared(dir, 3);
  const { log } = await openLog(dir, { shared: true });
  const answers = await Promise.all(programs.map((program, n) => program.ask(`series ${names[n]} 60 50`)));
  expect(answers).toEqual(['ok', 'ok', 'ok']);
  expect((await readAll(log, 0)).map(({ offset }) => offset)).toEqual(count(0, 3 * 3000 + 60));
  for (const name of names) expect(await idsOf(log, name)).toEqual(count(0, 3000));
  expect(await idsOf(log, 'k')).toEqual(count(0, 60));
});

test('large appends are not starved by processes that never stop making small ones', async () => {
  const dir = scratchDir();
  const programs = await startShared(dir, 2);
  const { log } = await openLog(dir, { shared: true });
  for (const [n, program] of programs.entries()) void program.ask(`series ${names[n]} Infinity 1`);
  await expect.poll(async () => (await idsOf(log, 'a')).length * (await idsOf(log, 'b')).length).toBeGreaterThan(0);
  const overtakes = [];
  for (let round = 0; round < 9; round++) {
    const entries = count(0, 4000).map((n) => entry('large', 'x', { id: `${round}-${n}` }));
    const { end } = await log.bounds(0);
    overtakes.push((await log.append(0, entries))[0] - end);
  }
  // The median, since a busy machine may hold this process up before it has joined the queue.
  expect(overtakes.sort((left, right) => left - right)[4]).toBeLessThan(30);
});

test("a waiting read hears another process's append with no poll, however much the file has grown", async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const dir = scratchDir();
  const { log, store } = await openLog(dir, { shared: true });
  const [program] = await startShared(dir, 1);
  for (let from = 0; from < 8; from++) {
    const waiting = log.read(0, { from, wait: true });
    expect(await program.ask(`append ${from} 4000000`)).toBe(`ok ${from}`);
    expect((await waiting).entries[0].payload.length).toBe(4_000_000);
  }
  expect(await program.ask('write large 16000000')).toBe('ok true');
  expect((await store.read(['large']))[0].value.length).toBe(16_000_000);
});

test('a waiting read still hears of an append when the folder of lock tickets is gone', async () => {
  const dir = scratchDir();
  const { log } = await openLog(dir, { shared: true });
  const [program] = await startShared(dir, 1);
  rmSync(join(dir, 'turns'), { recursive: true });
  const waiting = log.read(0, { from: 0, wait: true });
  expect(await program.ask('append news')).toBe('ok 0');
  expect((await waiting).entries[0].id).toBe('news');
});

test('three processes that append and trim leave a bounded log with a true index', async () => {
  const dir = scratchDir();
  const programs = await startShared(dir, 3, 3_000_000);
  const { log } = await openLog(dir, { shared: true });
  await Promise.all(programs.map((program, n) => program.ask(`series ${names[n]} 100 100 100`)));
  await Promise.all(programs.map((program) => program.child.stdin.end() && program.exited));
  const all = await readAll(log, 0);
  const { start, end } = await log.bounds(0);
  expect(all.map(({ offset }) => offset)).toEqual(count(start, end));
  // An entry with an id and 100 bytes weighs about 270.
  expect(all.length).toBeGreaterThan(9000);
  expect(all.length).toBeLessThan(13_000);
  for (const name of names) {
    const ids = all.filter(({ key }) => key === name).map(({ id }) => Number(id));
    expect(ids).toEqual(count(10_000 - ids.length, 10_000));
    expect(await idsOf(log, name)).toEqual(ids);
  }
  const again = await log.append(0, [all[0], entry('a', '', { id: '0' })]);
  expect(again).toEqual([start, end]);
});

test('the others go on when a process is killed in the middle of its appends', async () => {
  const dir = scratchDir();
  const { log } = await openLog(dir, { shared: true });
  for (const name of names) {
    const [program] = await startShared(dir, 1);
    void program.ask(`series ${name} Infinity 100 1000`);
    await expect.poll(() => idsOf(log, name)).not.toEqual([]);
    await program.kill();
    const [offset] = await log.append(0, [entry('survivor')]);
    expect((await readAll(log, 0)).length).toBe(offset + 1);
    const ids = await idsOf(log, name);
    expect(ids).toEqual(count(0, Math.ceil(ids.length / 100) * 100));
  }
  expect(readdirSync(join(dir, 'turns'))).toEqual([]);
});

test('a ticket that nobody gives up is taken away', async () => {
  const dir = scratchDir();
  const { log } = await openLog(dir, { shared: true });
  writeFileSync(join(dir, 'turns', '7'), '');
  expect(await log.append(0, [entry('k')])).toEqual([0]);
  expect(readdirSync(join(dir, 'turns'))).toEqual([]);
});
