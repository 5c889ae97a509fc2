import { execFileSync } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Database } from '../../../providers/embedded/database.ts';
import { entry, readAll, textOf } from '../../contracts/log.ts';
import { scratchDir } from '../../support/scratch.ts';
import { canRun, openLog, startProgram } from './support.ts';

const hasStrace = canRun('strace', '-z', process.execPath, '--version');

test('writes of one tick share a commit that LMDB flushes, and nobody hears of them before it ends', async () => {
  const { store, log } = await openLog(scratchDir(), { partitions: 2 });
  const commit = Database.prototype.commit;
  let release = () => {};
  const held = new Promise<void>((resolve) => {
    release = resolve;
  });
  const spy = vi.spyOn(Database.prototype, 'commit').mockImplementation(async function (changes) {
    const applied = await commit.call(this, changes);
    await held;
    return applied;
  });
  onTestFinished(() => spy.mockRestore());
  const heard = vi.fn();
  const calls = [
    log.read(0, { from: 0, wait: true }),
    log.append(0, [entry('a')]),
    log.append(1, [entry('b')]),
    store.write([{ key: 'k', version: 0, fence: 0, value: Buffer.of(1) }]),
  ].map((call) => call.then(heard));
  await expect.poll(async () => (await store.read(['k']))[0]).toBeDefined();
  expect(heard).not.toHaveBeenCalled();
  release();
  await Promise.all(calls);
  expect(spy).toHaveBeenCalledOnce();
  // With any of these, LMDB would report a commit that is not yet on the disk.
  const { overlappingSync, noSync, noMetaSync, mapAsync } = spy.mock.contexts[0].lmdb;
  expect([overlappingSync, noSync, noMetaSync, mapAsync]).toEqual([false, undefined, undefined, undefined]);
});

test.runIf(hasStrace)('the system calls show data, flush, root page, and only then the acknowledgement', async () => {
  const [dir, trace] = [scratchDir(), join(scratchDir(), 'trace')];
  const calls = 'trace=openat,write,writev,pwrite64,pwritev,fdatasync,fsync';
  // A slow flush gives an early acknowledgement every chance to show.
  const wrapper = ['strace', '-fyz', '-o', trace, '-e', calls, '-e', 'inject=fdatasync:delay_enter=30000'];
  const program = startProgram(dir, { wrapper });
  for (const command of ['open', 'append a', 'write k', 'append b 100000'])
    expect(await program.ask(command)).toMatch(/^ok/);
  program.child.stdin.end();
  await program.exited;

  const lines = readFileSync(trace, 'utf8').split('\n');
  const syncedFd = /data\.mdb", \S*O_DSYNC.* = (\d+)/.exec(lines.join('\n'))[1];
  const steps = lines.map((line) => {
    if (/write\w*\(1<.*"ok/.test(line)) return '.';
    if (/fdatasync.* = 0/.test(line)) return 'F';
    const fd = /write\w*\((\d+)<.*data\.mdb>/.exec(line)?.[1];
    return fd === undefined ? '' : fd === syncedFd ? 'R' : 'd';
  });
  expect(steps.join('').replace(/d+/g, 'd').split('.').slice(1, 4)).toEqual(['dFR', 'dFR', 'dFR']);
});

test.runIf(canRun('prlimit', '--version'))(
  'a full disk rejects writes, and they work again once it has room',
  async () => {
    const dir = scratchDir();
    const program = startProgram(dir);
    const limit = (bytes) => execFileSync('prlimit', ['--pid', `${program.child.pid}`, `--fsize=${bytes}:`]);
    expect([await program.ask('open'), await program.ask('append a'), await program.ask('write old')]).toEqual([
      'ok',
      'ok 0',
      'ok true',
    ]);
    limit(statSync(join(dir, 'data.mdb')).size);
    for (let attempt = 0; attempt < 3; attempt++) {
      expect(await program.ask('append b 500000')).toMatch(
        /^LOG_UNAVAILABLE: Could not write to .*(too large|output error)/,
      );
      expect(await program.ask('write new 500000')).toMatch(/^STORE_UNAVAILABLE: Could not write to /);
    }
    expect([await program.ask('read old'), await program.ask('read new')]).toEqual(['ok 1', 'ok 0']);
    limit('unlimited');
    expect([await program.ask('append b 500000'), await program.ask('write new 500000')]).toEqual(['ok 1', 'ok true']);
    limit(0);
    program.child.stdin.end();
    expect(await program.exited).toEqual([0, null]);
    const { log } = await openLog(dir);
    expect((await readAll(log, 0)).map(({ payload }) => payload.length)).toEqual([1, 500_000]);
  },
);

test('kill -9 in the middle of writing loses nothing that was acknowledged, and leaves the indexes right', async () => {
  const dir = scratchDir();
  for (const acknowledgements of [1, 7, 20, 3, 31]) {
    const program = startProgram(dir);
    expect(await program.ask('open')).toBe('ok');
    let last = await program.ask('flood');
    for (let n = 1; n < acknowledgements; n++) last = await program.next();
    await program.kill();
    for (let line = await program.next(); line !== undefined; line = await program.next()) last = line;
    const [end, version] = last.split(' ').map(Number);

    const { store, log, close } = await openLog(dir);
    const entries = await readAll(log, 0, { stream: { namespace: 'ns', key: 'k' } });
    expect(entries.length).toBeGreaterThanOrEqual(end);
    expect(entries.every((each, n) => each.offset === n && textOf(each).startsWith(`${n};`))).toBe(true);
    expect(await log.append(0, [entries.at(-1)])).toEqual([entries.length - 1]);
    const due = await store.due(0, Number.MAX_SAFE_INTEGER, { limit: 9 });
    expect(due.map((record) => record.version - record.due.at)).toEqual([1]);
    expect(due[0].version).toBeGreaterThanOrEqual(version);
    await close();
  }
});

test('process.exit ends the process while a commit is under way', async () => {
  const program = startProgram(scratchDir());
  await program.ask('open');
  await program.ask('exit');
  expect(await program.exited).toEqual([7, null]);
});

test('trimming goes on after a failed commit that it shared while it had nothing to remove', async () => {
  vi.useFakeTimers({ toFake: ['Date', 'setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const { log } = await openLog(scratchDir(), { maxAgeMs: 4000 });
  await log.append(0, [entry('k')]);
  const commit = vi.spyOn(Database.prototype, 'commit').mockRejectedValueOnce(new Error('No space left on device'));
  onTestFinished(() => commit.mockRestore());
  vi.advanceTimersByTime(1000);
  await expect(log.append(0, [entry('k')])).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' });
  await log.append(0, [entry('k')]);
  vi.advanceTimersByTime(5000);
  await expect.poll(async () => (await log.bounds(0)).start).toBe(2);
});
