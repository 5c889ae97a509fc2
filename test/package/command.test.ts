import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { cleanEnv, watch } from '../apps/cli/support.ts';
import { freePort, scratchDir } from '../support/scratch.ts';
import { root, run } from './support.ts';

/** The lines of the manual's shell blocks, in order. */
const commands = [...readFileSync(join(root, 'docs/command.md'), 'utf8').matchAll(/^```sh\n(.*?)\n```/gms)].flatMap(
  ([, block]) => block.split('\n'),
);

test("the manual's commands take a new user from the tarball to a replayed dead letter and a backup", async () => {
  const dir = scratchDir();
  await run(root, 'npm', 'pack', '--ignore-scripts', '--pack-destination', dir);
  // Only the port differs from the manual, since 8080 may be taken. npx may not fetch what it does not find.
  const port = String(await freePort());
  const npm = { npm_config_yes: 'false', npm_config_audit: 'false', npm_config_prefer_offline: 'true' };
  const env = { ...cleanEnv, ...npm, MILLRACE_GATEWAY_PORT: port };
  const remaining = [...commands];
  const next = (expected) => {
    const line = remaining.shift();
    expect(line).toContain(expected);
    return () => watch(spawn(line.replace(':8080', `:${port}`), { cwd: dir, env, shell: true, detached: true }));
  };
  const outputOf = async (start) => {
    const result = await start().ended;
    expect(result, result.stderr).toMatchObject({ code: 0 });
    return result.stdout;
  };
  const step = (expected) => outputOf(next(expected));

  await step('npm install ./');
  expect(await step('init')).toContain('Left package.json alone');
  expect(JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8')).dependencies.millrace).toMatch(/^file:/);
  expect(await step('node --test')).toMatch(/pass 1\b/);
  const silo = next('run')();
  let hasEnded = false;
  void silo.ended.then(() => {
    hasEnded = true;
  });
  onTestFinished(() => void (hasEnded || process.kill(-silo.child.pid, 'SIGKILL')));
  await expect.poll(() => silo.output.stdout + silo.output.stderr).toContain('A silo is running');

  for (const celsius of ['93', '900']) expect(JSON.parse(await step(celsius))).toHaveProperty('token');
  expect(await step('tail')).toMatch(/^\S+ {2}\{"celsius":93\}\n\S+ {2}\{"celsius":900\}\n$/);
  const list = next('dead-letters list');
  await expect.poll(() => outputOf(list)).toContain('900 is over the limit of 150.');
  await step('setLimit');
  expect(await step('replay')).toMatch(/^\S+ replayed\n$/);
  expect(JSON.parse(await step('stats'))).toEqual({ count: 2, hottest: 900, limit: 1000 });
  expect(await step('backup')).toContain('Backed up');
  expect(await step('restore')).toContain('Restored');
  expect(remaining).toEqual([]);

  const dashboard = /http:\S+\/dashboard\//.exec(silo.output.stdout)[0];
  expect(await (await fetch(dashboard)).text()).toContain('<title>');
  // Ctrl-C goes to every process of the terminal.
  process.kill(-silo.child.pid, 'SIGINT');
  expect((await silo.ended).stderr).toContain('The silo is stopping.');
}, 400_000);
