import {
  closeSync,
  cpSync,
  existsSync,
  openSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { backupStore } from '../../../providers/embedded/backup.ts';
import { entry, readAll } from '../../contracts/log.ts';
import { scratchDir } from '../../support/scratch.ts';
import { openLog, openStore } from './support.ts';

async function filled() {
  const dir = scratchDir();
  const { log, close } = await openLog(dir);
  for (const size of [10, 9000, 10])
    await log.append(
      0,
      Array.from({ length: 100 }, (_, n) => entry('k', 'x'.repeat(size), { id: `${size}.${n}` })),
    );
  await close();
  return { dir, file: join(dir, 'data.mdb'), size: statSync(join(dir, 'data.mdb')).size };
}

function overwrite(file, position, length) {
  const descriptor = openSync(file, 'r+');
  writeSync(descriptor, Buffer.alloc(length), 0, length, position);
  closeSync(descriptor);
}

test.for([
  ['is missing', (file) => rmSync(file)],
  ['is empty', (file) => truncateSync(file, 0)],
  ['is cut short, or', (file) => truncateSync(file, 4096)],
  ['is cut short, to', (file, size) => truncateSync(file, Math.floor(size / 2))],
  ['is damaged at page', (file, size) => overwrite(file, Math.floor(size / 4), Math.floor(size / 2))],
])('a start and a backup refuse a data file that %s', async ([damage, harm]) => {
  const { dir, file, size } = await filled();
  harm(file, size);
  const refusal = { code: 'CORRUPT_DATA', message: expect.stringContaining(`data.mdb ${damage}`) };
  await expect(openStore(dir)).rejects.toMatchObject(refusal);
  const backupDir = join(scratchDir(), 'backup');
  await expect(backupStore({ dataDir: dir, backupDir })).rejects.toMatchObject(refusal);
  expect(existsSync(backupDir)).toBe(false);
});

test('a file that has lost its last pages is refused, unless none of them was in use', async () => {
  const { dir, size } = await filled();
  const outcomes = new Set();
  for (const pages of [0, 1, 2, 4, 16]) {
    const copy = scratchDir();
    cpSync(dir, copy, { recursive: true });
    truncateSync(join(copy, 'data.mdb'), size - 4096 * pages);
    outcomes.add(
      await openLog(copy).then(
        async ({ log }) => (await readAll(log, 0)).length,
        ({ code }) => code,
      ),
    );
  }
  expect(outcomes).toEqual(new Set([200, 'CORRUPT_DATA']));
});

test('a first start that was cut short is carried on', async () => {
  const dir = scratchDir();
  for (const [name, text] of Object.entries({ CREATING: '', FORMAT: 'millrace 1\n', 'data.mdb': '' }))
    writeFileSync(join(dir, name), text);
  await openStore(dir);
  expect(existsSync(join(dir, 'CREATING'))).toBe(false);
});
