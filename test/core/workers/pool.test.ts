import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { workerPool } from 'millrace';
import { expect, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { latch, module, openPool } from './support.ts';

const coded = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });

test('runs jobs in order on no more threads than it has', async () => {
  const pool = openPool({ threads: 2 });
  const [first, second] = [latch(), latch()];
  const ids = [first, second].map(({ path }) => pool.start('spinUntil', path));
  ids.push(pool.start('thread', null), pool.start('spinUntil', second.path), pool.start('square', 7));
  expect(ids.map((id) => pool.status(id))).toEqual(['running', 'running', 'queued', 'queued', 'queued']);
  first.release();
  await pool.result(ids[2]);
  expect(ids.map((id) => pool.status(id))).toEqual(['done', 'running', 'done', 'running', 'queued']);
  second.release();
  const results = await Promise.all(ids.map((id) => pool.result(id)));
  expect(results.pop()).toBe(49);
  expect(results).not.toContain(0);
  expect(new Set(results).size).toBeLessThanOrEqual(2);
});

test('shares neither an input with its caller, nor a result between its readers', async () => {
  const pool = openPool({ module: fileURLToPath(module) });
  const make = () => ({ at: new Date(5), map: new Map([[1n, 'one']]), numbers: Float64Array.of(1.5) });
  const input = make();
  pool.start('echo', 0);
  const id = pool.start('echo', input);
  input.numbers[0] = 2;
  (await pool.result(id)).numbers[0] = 3;
  expect(await pool.result(id)).toEqual(make());
});

test('cancels a queued job and one that never yields, and goes on', async () => {
  const pool = openPool();
  await pool.result(pool.start('echo', 'the thread has started'));
  const [running, queued, next] = [pool.start('spinUntil', latch().path), pool.start('exit', 0), pool.start('echo', 1)];
  const waiting = pool.result(running).catch((error) => error);
  await new Promise(setImmediate);
  expect([pool.cancel(queued), pool.cancel(running)]).toEqual([true, true]);
  expect(await waiting).toEqual(coded('ABORTED', 'cancelled'));
  await expect(pool.result(queued)).rejects.toEqual(coded('ABORTED', 'cancelled'));
  expect(await pool.result(next)).toBe(1);
  expect([running, next, 'unknown'].map((id) => pool.cancel(id))).toEqual([false, false, false]);
  expect([running, queued, next].map((id) => pool.status(id))).toEqual(['cancelled', 'cancelled', 'done']);
});

test('cancels a job whose thread has yet to start', async () => {
  const pool = openPool();
  pool.cancel(pool.start('spinUntil', latch().path));
  expect(await pool.result(pool.start('square', 3))).toBe(9);
});

test('a signal ends the wait and leaves the job running', async () => {
  const pool = openPool();
  const { path, release } = latch();
  const id = pool.start('spinUntil', path);
  const controller = new AbortController();
  const waiting = pool.result(id, { signal: controller.signal });
  controller.abort();
  await expect(waiting).rejects.toEqual(coded('ABORTED', 'wait'));
  release();
  expect(await pool.result(id)).toBeGreaterThan(0);
});

test.each([
  ['fail', expect.objectContaining({ name: 'RangeError', message: 'no', stack: expect.stringContaining('jobs.mjs') })],
  ['missing', coded('UNKNOWN_METHOD', '"missing"')],
  ['uncopyable', coded('NOT_STORABLE', '"uncopyable"')],
  ['exit', coded('ABORTED', 'code: 3')],
  ['hoard', coded('TOO_LARGE', 'memory')],
])('the job %s fails alone, and says why', async (name, error) => {
  const pool = openPool({ maxHeapMb: 32 });
  const [id, next] = [pool.start(name, 'no'), pool.start('square', 2)];
  expect(await pool.result(next)).toBe(4);
  expect(pool.status(id)).toBe('failed');
  await expect(pool.result(id)).rejects.toEqual(error);
});

test('a module that cannot be loaded fails each job with its error', async () => {
  const broken = join(scratchDir(), 'broken.mjs');
  writeFileSync(broken, "throw new Error('no licence');");
  const pool = openPool({ module: broken });
  for (const id of [pool.start('a', 1), pool.start('b', 2)])
    await expect(pool.result(id)).rejects.toThrow('no licence');
});

test('ends a job that runs past timeoutMs', async () => {
  const pool = openPool({ timeoutMs: 50 });
  await expect(pool.result(pool.start('spinUntil', latch().path))).rejects.toEqual(coded('TIMEOUT', '50 ms'));
});

test('starts a job with an id once, unless it has failed or was cancelled', async () => {
  const pool = openPool({ maxResults: 1 });
  const run = (name, input) => pool.result(pool.start(name, input, { id: 'mine' }));
  await expect(run('fail', 'no')).rejects.toThrow('no');
  expect(await Promise.all([run('echo', 1), run('echo', 2)])).toEqual([1, 1]);
  expect(await run('echo', 3)).toBe(1);
});

test('refuses a job past maxQueue or maxBytes, until there is room', () => {
  const pool = openPool({ maxQueue: 2, maxBytes: 1000 });
  pool.start('spinUntil', latch().path);
  const heavy = pool.start('echo', 'x'.repeat(600));
  expect(() => pool.start('echo', 'x'.repeat(600))).toThrow(coded('OVERLOADED', '1 jobs'));
  expect(() => pool.start('echo', 'x'.repeat(1001))).toThrow(coded('TOO_LARGE', 'input'));
  pool.start('echo', 1);
  expect(() => pool.start('echo', 2)).toThrow(coded('OVERLOADED', '2 jobs'));
  pool.cancel(heavy);
  expect(pool.status(pool.start('echo', 'x'.repeat(600)))).toBe('queued');
});

test('forgets the oldest results past maxResults or maxBytes, but not for one who is waiting', async () => {
  const pool = openPool({ maxResults: 3, maxBytes: 1000 });
  const ids = [1, 2, 3, 4].map((n) => pool.start('square', n));
  expect(await Promise.all(ids.map((id) => pool.result(id)))).toEqual([1, 4, 9, 16]);
  expect(ids.map((id) => pool.status(id))).toEqual([undefined, 'done', 'done', 'done']);
  await expect(pool.result(ids[0])).rejects.toEqual(coded('NOT_FOUND'));
  const [older, newer, huge] = [600, 600, 1001].map((length) => pool.start('bytes', length));
  await expect(pool.result(huge)).rejects.toEqual(coded('TOO_LARGE', 'result'));
  expect([pool.status(older), pool.status(newer)]).toEqual([undefined, 'done']);
});

test('closing cancels what is left, keeps what is done, and refuses more', async () => {
  const pool = openPool();
  const done = pool.start('square', 5);
  await pool.result(done);
  const left = [pool.start('spinUntil', latch().path), pool.start('echo', 1)];
  await pool.close();
  for (const id of left) await expect(pool.result(id)).rejects.toEqual(coded('SILO_STOPPED', 'pool'));
  expect(await pool.result(done)).toBe(25);
  expect(() => pool.start('echo', 1)).toThrow(coded('SILO_STOPPED', 'pool'));
});

test('names what is wrong with its options and arguments', () => {
  expect(() => workerPool({})).toThrow(coded('INVALID_OPTION', 'module is required'));
  expect(() => workerPool({ module: './jobs.mjs' })).toThrow(coded('INVALID_OPTION', 'absolute path'));
  expect(() => workerPool({ module: new URL('./none.mjs', module) })).toThrow(coded('INVALID_OPTION', 'none.mjs'));
  expect(() => workerPool({ module, threads: 0 })).toThrow(coded('INVALID_OPTION', 'threads'));
  const pool = openPool();
  expect(() => pool.start('echo', () => {})).toThrow(coded('NOT_STORABLE', 'input'));
  expect(() => pool.start(Math.abs, 1)).toThrow(coded('INVALID_ARGUMENT', 'name'));
  expect(() => pool.start('echo', 1, { id: '' })).toThrow(coded('INVALID_OPTION', 'id'));
});

test('loads piscina with the first job, and keeps a process alive only while there is one', async () => {
  const program = fileURLToPath(new URL('./lazy.mjs', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, [program], { timeout: 100_000 });
  expect(JSON.parse(stdout)).toEqual({ before: false, result: 36, after: true });
});
