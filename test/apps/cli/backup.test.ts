import { existsSync, readdirSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { backupStore, restoreStore, startSilo } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';

async function backedUp() {
  const dir = scratchDir();
  const [dataDir, backupDir, fresh] = ['data', 'backup', 'fresh'].map((name) => join(dir, name));
  const silo = await startSilo({ dataDir });
  onTestFinished(() => silo.stop());
  await backupStore({ dataDir, backupDir });
  return { silo, dataDir, backupDir, fresh };
}

test("a backup from a silo's own process leaves its hold on the directory, and nothing is restored over data", async () => {
  const { silo, dataDir, backupDir } = await backedUp();
  await expect(startSilo({ dataDir })).rejects.toMatchObject({ code: 'ALREADY_RUNNING' });
  await expect(restoreStore({ dataDir, backupDir })).rejects.toMatchObject({ code: 'ALREADY_RUNNING' });
  expect((await silo.status()).storeError).toBeUndefined();
  await silo.stop();
  await expect(restoreStore({ dataDir, backupDir })).rejects.toThrow(/holds data/);
});

test('a backup needs a store to copy, and an empty directory', async () => {
  const { dataDir, backupDir, fresh } = await backedUp();
  await expect(backupStore({ dataDir, backupDir })).rejects.toThrow(/is not empty/);
  await expect(backupStore({ dataDir: fresh, backupDir: `${fresh}2` })).rejects.toThrow(/There is no store/);
  expect(existsSync(fresh)).toBe(false);
  writeFileSync(fresh, '');
  await expect(backupStore({ dataDir, backupDir: fresh })).rejects.toThrow(/not a directory/);
  expect(readdirSync(backupDir).sort()).toEqual(['FORMAT', 'SHA256SUMS', 'data.mdb']);
});

test('a damaged or unfinished backup is not restored', async () => {
  const { dataDir, backupDir, fresh } = await backedUp();
  await expect(restoreStore({ dataDir: fresh, backupDir: dataDir })).rejects.toThrow(/no SHA256SUMS/);
  truncateSync(join(backupDir, 'data.mdb'), 4096);
  await expect(restoreStore({ dataDir: fresh, backupDir })).rejects.toMatchObject({ code: 'CORRUPT_DATA' });
  expect(existsSync(fresh)).toBe(false);
});
