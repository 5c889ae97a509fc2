import { chmodSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { embeddedStore } from '../../../providers/embedded/embedded-store.ts';
import { scratchDir } from '../../support/scratch.ts';
import { openStore } from './support.ts';

const failure = (code, text) => ({ code, message: expect.stringContaining(text) });

test('creates a missing directory, whatever its name, and marks its format', async () => {
  const dir = join(scratchDir(), 'deep', 'dätä.v1 x');
  await openStore(dir);
  expect(readdirSync(dir).sort()).toEqual(['FORMAT', 'data.mdb', 'lock.mdb']);
  expect(readFileSync(join(dir, 'FORMAT'), 'utf8')).toBe('millrace 1\n');
});

test.each([
  ['millrace 2\n', 'FORMAT_TOO_NEW', 'format 2'],
  ['', 'CORRUPT_DATA', 'FORMAT'],
  ['millrace one', 'CORRUPT_DATA', 'millrace one'],
])('refuses the marker %j and touches nothing', async (marker, code, text) => {
  const dir = scratchDir();
  writeFileSync(join(dir, 'FORMAT'), marker);
  await expect(openStore(dir)).rejects.toMatchObject(failure(code, text));
  expect(readdirSync(dir)).toEqual(['FORMAT']);
});

test("refuses another program's database, and a database that is not one", async () => {
  const dir = scratchDir();
  writeFileSync(join(dir, 'data.mdb'), 'x'.repeat(20_000));
  await expect(openStore(dir)).rejects.toMatchObject(failure('CORRUPT_DATA', 'no FORMAT file'));
  writeFileSync(join(dir, 'FORMAT'), 'millrace 1\n');
  await expect(openStore(dir)).rejects.toMatchObject(failure('CORRUPT_DATA', dir));
  expect(readFileSync(join(dir, 'data.mdb'), 'utf8')).toBe('x'.repeat(20_000));
});

test('refuses a path that is a file, or lies in one', async () => {
  const file = join(scratchDir(), 'file');
  writeFileSync(file, '');
  for (const path of [file, join(file, 'below')]) {
    await expect(openStore(path)).rejects.toMatchObject(failure('INVALID_OPTION', `${path} is a file`));
  }
});

test.skipIf(process.platform === 'win32')('refuses a directory that it may not write', async () => {
  const dir = scratchDir();
  chmodSync(dir, 0o555);
  // Permissions do not bind root.
  const asRoot = process.geteuid() === 0;
  if (asRoot) process.seteuid(65_534);
  try {
    await expect(openStore(dir)).rejects.toMatchObject(
      failure('STORE_UNAVAILABLE', `${dir} cannot be written: EACCES`),
    );
  } finally {
    if (asRoot) process.seteuid(0);
  }
});

test('names a wrong option, a key that is too long, and a store that is not open', async () => {
  expect(() => embeddedStore({ datadir: 'x' })).toThrow('Did you mean "dataDir"?');
  const store = await openStore(scratchDir());
  const write = (key) => store.write([{ key, version: 0, fence: 0, value: Buffer.of(1) }]);
  const [long, short] = await Promise.allSettled([write('k'.repeat(2000)), write('k')]);
  expect([long.reason.code, short.value]).toEqual(['INVALID_KEY', [true]]);
  await store.close();
  await expect(write('k')).rejects.toMatchObject(failure('STORE_UNAVAILABLE', 'not open'));
});
