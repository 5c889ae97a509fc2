import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { startApp, underNpm } from '../programs.ts';
import { expected, JSON_FLAGS, upTo } from './support.ts';

const start = (cwd, args, env = {}) => startApp('iot', cwd, args, env);

function run(cwd, args, { input = '', env = {} } = {}) {
  const { child, done } = start(cwd, args, env);
  child.stdin.end(input);
  return done;
}

test('killed again and again in mid-run, it ends with the figures of a clean run, and keeps them', async () => {
  const dir = scratchDir();
  for (const rows of [4_000, 9_000, 14_000]) {
    // The input stays open, so the kill cannot come too late.
    const { child, output, done } = start(dir, ['-', ...JSON_FLAGS]);
    child.stdin.write(upTo(rows + 5_000));
    await expect.poll(() => output.stderr).toContain(`Line ${rows + 1} is rejected`);
    child.kill('SIGKILL');
    expect(await done).toMatchObject({ signal: 'SIGKILL', stdout: '' });
  }
  writeFileSync(join(dir, 'all.gz'), gzipSync(upTo(20_000)));
  const resumed = await run(dir, ['all.gz', ...JSON_FLAGS]);
  expect(JSON.parse(resumed.stdout)).toEqual(expected());
  expect(resumed.code).toBe(0);
  const again = await run(dir, ['-', ...JSON_FLAGS], { input: upTo(20_000) });
  expect(again).toEqual({ ...resumed, stderr: 'Skipped 20,000 rows that an earlier run has read.\n' });
});

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
])('%s stops a run that waits for input, and the next goes on', async (signal, code) => {
  const dir = scratchDir();
  const { child, output, done } = start(dir, ['-', ...JSON_FLAGS]);
  child.stdin.write(upTo(5_500));
  await expect.poll(() => output.stderr).toContain('Line 5001 is rejected');
  child.kill(signal);
  expect(await done).toMatchObject({ code, stderr: expect.stringContaining('Stopping') });
  const resumed = await run(dir, ['-', ...JSON_FLAGS], { input: upTo(20_000) });
  expect(resumed.stderr).toMatch(/Skipped [1-5],\d{3} rows/);
  expect(JSON.parse(resumed.stdout)).toEqual(expected());
});

test('a gzip that is cut short fails, and the whole one then completes it', async () => {
  const dir = scratchDir();
  const input = gzipSync(upTo(20_000));
  const cut = await run(dir, ['-', ...JSON_FLAGS], { input: input.subarray(0, input.length >> 1) });
  expect(cut).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('gzip data is cut short') });
  expect(JSON.parse((await run(dir, ['-', ...JSON_FLAGS], { input })).stdout)).toEqual(expected());
});

test('the simulation prints figures and its rate, and continues from its stored state', async () => {
  const dir = scratchDir();
  const count = (text, pattern) => Number(pattern.exec(text)[1].replaceAll(',', ''));
  let total = 0;
  for (let round = 0; round < 2; round++) {
    const { code, stdout, stderr } = await run(dir, ['--seconds', '0.1', '--devices', '3']);
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    expect(stdout).toMatch(/^boiler-003: .*\n.*mean\n {2}temperature/m);
    total += count(stdout, /This run: ([\d,]+) events in .* a second/);
    expect(count(stdout, /Stored: 3 devices, ([\d,]+) events/)).toBe(total);
  }
});

test('under npm start, paths are relative to where it was typed; a file with no key is one device', async () => {
  const dir = scratchDir();
  const home = join(dir, 'home');
  mkdirSync(home);
  writeFileSync(join(home, 'boiler.csv'), 'temp\n1\n');
  const env = { INIT_CWD: home, npm_lifecycle_event: 'start' };
  await run(dir, ['boiler.csv', '--data-dir', 'state'], { env });
  writeFileSync(join(home, 'boiler.csv'), 'temp\n3\n');
  const { stdout, stderr } = await run(home, ['boiler.csv', '--data-dir', 'state', '--json']);
  expect(stderr).toContain('With no --key');
  const temp = { count: 2, min: 1, max: 3, mean: 2 };
  expect(JSON.parse(stdout)).toEqual({ devices: { 'boiler.csv': { events: 2, fields: { temp } } }, rejected: 0 });
});

test('control characters in a file never reach the terminal', async () => {
  const dir = scratchDir();
  const input = 'id,temp\n\x1b[2J\u009bx,99\nb,1\nb,\x1b[31m\n';
  const table = await run(dir, ['-', '--key', 'id'], { input });
  const json = await run(dir, ['-', ...JSON_FLAGS], { input });
  expect(table.stdout).toContain('\\u001b[2J\\u009bx: 1 event');
  expect(table.stdout + table.stderr + json.stdout).not.toMatch(/(?!\n)\p{Cc}/u);
  expect(Object.keys(JSON.parse(json.stdout).devices)).toContain('\x1b[2J\u009bx');
});

test.each([
  [['--kye', 'id'], '', 2, '--kye'],
  [['--key', 'id'], '', 2, 'needs a file'],
  [['--alert', 'temp'], '', 2, '--alert must look like'],
  [['--topic', 't'], '', 2, '--topic needs --kafka'],
  [['missing.csv'], '', 1, 'There is no file'],
  [['-'], '', 1, 'The input is empty'],
  [['-', '--key', 'id'], 'a,b\n1,2\n', 1, 'are "a", "b"'],
])('%j with input %j exits with %i', async (args, input, code, message) => {
  const result = await run(scratchDir(), args, { input });
  expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringContaining(message) });
});

test('an input with no good row fails, each time', async () => {
  const dir = scratchDir();
  for (let round = 0; round < 2; round++) {
    const result = await run(dir, ['-', ...JSON_FLAGS], { input: 'id,v\n,2\n' });
    expect(result).toMatchObject({ code: 1, stdout: '{"devices":{},"rejected":1}\n' });
  }
});

test("it stops when a signal ends npm's shell instead of reaching it", async () => {
  const cwd = scratchDir();
  const { output, signal } = underNpm('iot', 'start', cwd, ['--seconds', '100', '--devices', '1']);
  await expect.poll(() => existsSync(join(cwd, '.millrace'))).toBe(true);
  await signal();
  expect(output.stderr).toContain('Stopping');
});

test('--help succeeds', async () => {
  expect(await run(scratchDir(), ['--help'])).toMatchObject({ code: 0, stdout: expect.stringContaining('--key') });
});
