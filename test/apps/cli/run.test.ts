import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { runCommandLine } from '../../../apps/cli/command-line.ts';
import { COMMANDS } from '../../../apps/cli/commands.ts';
import { scratchDir } from '../../support/scratch.ts';
import { APP, CONFIG, post, project } from './support.ts';

function newProject(files = { 'app.mjs': APP, 'millrace.json': CONFIG }) {
  const app = project(scratchDir(), files);
  onTestFinished(app.close);
  return app;
}

test('every command has help, and bad usage exits with 2', async () => {
  const [out, err] = [process.stdout, process.stderr].map((stream) => vi.spyOn(stream, 'write').mockReturnValue(true));
  onTestFinished(() => void vi.restoreAllMocks());
  for (const name of Object.keys(COMMANDS)) {
    expect(await runCommandLine([name, '--help'])).toBe(0);
    expect(out).toHaveBeenLastCalledWith(expect.stringMatching(new RegExp(`^Usage: millrace ${name}.*--json`, 's')));
  }
  const slips = ['constructor', 'tail a', 'status --loud', 'dead-letters discard', 'tail a b --limit 0'];
  for (const words of slips) expect(await runCommandLine(words.split(' '))).toBe(2);
  expect(err).toHaveBeenCalledTimes(slips.length);
});

test('init depends on this copy by its path, and never overwrites', async () => {
  const app = newProject({ '.gitignore': 'mine' });
  expect(await app.json('init')).toMatchObject([{ kept: ['.gitignore'] }]);
  const read = (name) => readFileSync(join(app.dir, name), 'utf8');
  expect(JSON.parse(read('package.json')).dependencies).toEqual({ millrace: expect.stringMatching(/^file:\//) });
  app.write('app.mjs', 'mine');
  expect(await app.millrace('init')).toMatchObject({ code: 1, stderr: expect.stringContaining('Nothing was written') });
  expect([read('.gitignore'), read('app.mjs')]).toEqual(['mine', 'mine']);
});

test('a bad configuration or app stops run before anything starts, and config shows no secret', async () => {
  const app = newProject({
    'app.mjs': 'throw new Error("Broken.");',
    'millrace.json': { gateway: { tokens: ['hunter2'] } },
  });
  expect(await app.millrace('run', '--silos', '0')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('from --silos'),
  });
  expect(await app.millrace('run')).toMatchObject({ code: 1, stderr: expect.stringMatching(/Broken\.\n.*app\.mjs:1/) });
  expect(existsSync(join(app.dir, '.millrace'))).toBe(false);
  expect((await app.millrace('config')).stdout).toMatch(/^gateway\.tokens +\(secret\) +millrace\.json$/m);
});

test("another program's bad records are listed as they came, with where they lay", async () => {
  const app = newProject({
    'app.mjs': `
      import { storeStreams } from 'millrace';
      const record = (payload) => ({ namespace: 'in', key: '', kind: 'item', payload, foreign: true, fault: 'No key.' });
      const startPump = async (_, append) => {
        await append([record(Buffer.from('{oops\\n')), record(Buffer.of(255))]);
        return { async drain() {}, async stop() {} };
      };
      export default { providers: { default: { ...storeStreams({ partitions: 1 }), encoding: 'json', startPump } } };`,
  });
  await app.run();
  await expect.poll(() => app.json('dead-letters', 'list')).toHaveLength(2);

  const { stdout } = await app.millrace('dead-letters', 'list');

  expect(stdout).toContain('  in to (none), after 1 attempt\n  at: partition 0, offset 0\n');
  expect(stdout.match(/record.*/g)).toEqual(['record: {oops\\u000a', 'record, in base64: /w==']);
});

test('SIGTERM lets a running turn commit, tells a tail where to go on, and exits with 0', async () => {
  const app = newProject();
  const running = await app.run();
  const [{ token }] = await app.json('publish', 'notes', 'a', 'hello');
  const tail = app.start('tail', 'notes', 'a', '--last', '1');
  const call = app.millrace('call', 'sum', 'a', 'outlast');
  await expect.poll(() => tail.output.stdout + running.output.stderr).toMatch(/hello.*Outlasting/s);
  running.child.kill('SIGTERM');
  expect(await running.ended).toMatchObject({ code: 0 });
  expect(await call).toMatchObject({ code: 0 });
  expect(await tail.ended).toMatchObject({ code: 1, stderr: expect.stringContaining(`--after ${token}`) });
  expect(readdirSync(join(app.dir, '.millrace', 'run'))).toEqual([]);
  expect(await app.millrace('status')).toMatchObject({ code: 3 });
});

test('a backup taken under load restores to states that agree with the log', async () => {
  const app = newProject();
  const running = await app.run();
  let acknowledged = 0;
  let loading = true;
  const load = (async () => {
    for (; loading; acknowledged++)
      await (await post(`${running.silos[0].gateway}/streams/numbers/a`, acknowledged)).json();
  })();
  await expect.poll(() => acknowledged).toBeGreaterThan(10);
  const before = acknowledged;
  await app.json('backup', 'saved');
  loading = false;
  await load;
  expect(await app.millrace('restore', 'saved')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('ALREADY_RUNNING'),
  });
  await app.json('restore', 'saved', '--data-dir', 'restored');
  running.child.kill('SIGKILL');
  await running.ended;
  expect(await app.millrace('status')).toMatchObject({ code: 3 });

  await app.run('--data-dir', 'restored');
  const [{ item: last }] = await app.json(
    'tail',
    'numbers',
    'a',
    '--last',
    '1',
    '--limit',
    '1',
    '--data-dir',
    'restored',
  );
  expect(last + 1).toBeGreaterThanOrEqual(before);
  await expect
    .poll(() => app.json('call', 'sum', 'a', 'get', '--data-dir', 'restored'))
    .toMatchObject([{ count: last + 1, total: (last * (last + 1)) / 2 }]);
});

test('--silos runs a cluster, replaces a silo that is killed, and stops them all', async () => {
  const app = newProject();
  const running = await app.run('--silos', '2');
  for (const { gateway } of running.silos) await post(`${gateway}/streams/numbers/a`, 2);
  process.kill(running.silos[0].pid, 'SIGKILL');
  await expect.poll(running.values, { timeout: 90_000 }).toHaveLength(2);
  await expect.poll(() => app.json('call', 'sum', 'a', 'get')).toMatchObject([{ count: 2, total: 4 }]);
  const pids = running.values()[1].silos.map(({ pid }) => pid);
  expect((await app.millrace('status', '--json')).values()[0].silos.map(({ pid }) => pid)).toEqual(pids);
  running.child.kill('SIGTERM');
  expect(await running.ended).toMatchObject({ code: 0 });
  for (const pid of pids) expect(() => process.kill(pid, 0)).toThrow(/ESRCH/);
});
