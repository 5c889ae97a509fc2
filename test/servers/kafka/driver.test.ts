import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freePort, scratchDir } from '../../support/scratch.ts';

/** Opens a log from a copy of the build that has no kafkajs beside it, other than a stand-in of that version. */
async function openWith(version) {
  const dir = scratchDir();
  for (const part of ['core', 'providers/kafka']) {
    cpSync(new URL(`../../../dist/${part}`, import.meta.url), join(dir, part), { recursive: true });
  }
  writeFileSync(join(dir, 'package.json'), '{ "type": "module" }');
  mkdirSync(join(dir, 'node_modules'));
  symlinkSync(new URL('../../../node_modules/msgpackr', import.meta.url), join(dir, 'node_modules/msgpackr'));
  if (version !== undefined) {
    mkdirSync(join(dir, 'node_modules/kafkajs'), { recursive: true });
    writeFileSync(join(dir, 'node_modules/kafkajs/package.json'), JSON.stringify({ version }));
  }
  const program = `
    import { kafkaStreams } from './providers/kafka/index.js';
    const provider = kafkaStreams({ brokers: ['127.0.0.1:${await freePort()}'], topic: 'events' });
    await provider.createLog({ name: 'default', serviceId: 'test' }).open().catch((error) => console.log(error.message));`;
  const options = { cwd: dir, env: { ...process.env, NODE_PATH: '' }, encoding: 'utf8' } as const;
  return execFileSync(process.execPath, ['--input-type=module', '-e', program], options);
}

test('a missing kafkajs is an error that says what to do', async () => {
  expect(await openWith(undefined)).toMatch(/^DRIVER_MISSING.*Install the dependencies again.*external/);
});

test('another version of kafkajs is refused by name', async () => {
  expect(await openWith('1.16.0')).toMatch(/^DRIVER_MISSING.*needs its own kafkajs 2\.2\.4, and found 1\.16\.0/);
});
