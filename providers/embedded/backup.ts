import { createHash } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { mkdir, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { MillraceError, wrapError } from '../../core/errors.ts';
import { shape, text } from '../../core/options.ts';
import { checkFormat, flushDirectory, flushFile, prepareDirectory } from './data-directory.ts';
import { checkDataFile } from './data-file.ts';
import { Database } from './database.ts';
import { jumpOffsets } from './offset-jump.ts';
import { readerPids } from './ownership.ts';

const DATA = 'data.mdb';
const FORMAT = 'FORMAT';
/** It is written last, so a backup that has it is whole. `sha256sum --check` reads it too. */
const SUMS = 'SHA256SUMS';

/** Options of `backupStore` and `restoreStore`. */
export interface BackupOptions {
  /** The embedded store's directory. */
  readonly dataDir: string;
  /** New or empty for a backup, and the backup itself for a restore. */
  readonly backupDir: string;
}

const backupOptions = shape({ dataDir: text, backupDir: text }, ['dataDir', 'backupDir']);

/** A new volume has a `lost+found`, and is empty all the same. */
async function namesIn(path: string): Promise<string[]> {
  try {
    return (await readdir(path)).filter((name) => name !== 'lost+found');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return [];
    throw wrapError('INVALID_ARGUMENT', `${path} is not a directory that can be read`, error);
  }
}

async function sumsOf(path: string): Promise<string> {
  let sums = '';
  for (const name of [DATA, FORMAT]) {
    const hash = createHash('sha256');
    for await (const chunk of createReadStream(join(path, name))) hash.update(chunk);
    sums += `${hash.digest('hex')}  ${name}\n`;
  }
  return sums;
}

async function withDatabase<T>(path: string, use: (database: Database) => T | Promise<T>): Promise<T> {
  const database = await Database.open(path);
  try {
    return await use(database);
  } finally {
    await database.close();
  }
}

/** Writes the files in order, each flushed before the next, and takes them away again if one fails. */
async function fill(
  path: string,
  files: Record<string, (file: string) => Promise<unknown>>,
): Promise<{ bytes: number }> {
  const begun: string[] = [];
  try {
    await mkdir(path, { recursive: true, mode: 0o700 });
    for (const [name, write] of Object.entries(files)) {
      begun.push(join(path, name));
      await write(join(path, name));
      await flushFile(join(path, name));
      await flushDirectory(path);
    }
    return { bytes: (await stat(join(path, DATA))).size };
  } catch (error) {
    // A file that has appeared meanwhile is someone else's.
    if (/EEXIST|File exists/.test(String(error))) begun.pop();
    await Promise.allSettled(begun.map((file) => rm(file, { force: true })));
    throw wrapError('STORE_UNAVAILABLE', `Could not write to ${path}`, error);
  }
}

/** Unlike `copyFile` it leaves the mode behind, since a backup may have been made read-only. */
const copyOf = (from: string, name: string) => (file: string) =>
  pipeline(createReadStream(join(from, name), { highWaterMark: 2 ** 20 }), createWriteStream(file, { flags: 'wx' }));

/** Copies an embedded store, as of one commit, into a new or empty directory. Silos may go on using the store meanwhile. */
export async function backupStore(options: BackupOptions): Promise<{ bytes: number }> {
  backupOptions(options, 'backupStore options');
  const [from, to] = [resolve(options.dataDir), resolve(options.backupDir)];
  if (!(await namesIn(from)).some((name) => name === DATA || name === FORMAT))
    throw new MillraceError('NOT_FOUND', `There is no store in ${from}.`);
  if ((await namesIn(to)).length > 0) {
    throw new MillraceError('INVALID_ARGUMENT', `${to} is not empty. A backup needs a new or empty directory.`);
  }
  await prepareDirectory(from);
  return fill(to, {
    [DATA]: async (file) => {
      await withDatabase(from, ({ lmdb }) => lmdb.backup(to, false));
      // Nothing writes to the copy, so unlike the original it can be walked to a verdict.
      await checkDataFile(file, true);
    },
    [FORMAT]: copyOf(from, FORMAT),
    [SUMS]: async (file) => writeFile(file, await sumsOf(to), { flag: 'wx' }),
  });
}

function isInUse(path: string): Promise<boolean> {
  return checkDataFile(join(path, DATA))
    .then(() => withDatabase(path, (database) => readerPids(database).length > 0))
    .catch(() => false);
}

/** Checks a backup against its checksums, and copies it into a new or empty data directory. It never replaces data. */
export async function restoreStore(options: BackupOptions): Promise<{ bytes: number }> {
  backupOptions(options, 'restoreStore options');
  const [from, to] = [resolve(options.backupDir), resolve(options.dataDir)];
  const present = await namesIn(to);
  if ([DATA, FORMAT, 'lock.mdb'].every((name) => present.includes(name)) && (await isInUse(to))) {
    throw new MillraceError('ALREADY_RUNNING', `A silo is using ${to}. Stop it, and move that directory away.`);
  }
  if (present.length > 0) {
    throw new MillraceError('INVALID_ARGUMENT', `${to} holds data. Move it away, or restore to another directory.`);
  }
  const saved = await namesIn(from);
  const missing = [DATA, FORMAT, SUMS].find((name) => !saved.includes(name));
  if (missing !== undefined)
    throw new MillraceError('NOT_FOUND', `${from} is not a whole backup: it has no ${missing}.`);
  if ((await readFile(join(from, SUMS), 'utf8')) !== (await sumsOf(from))) {
    throw new MillraceError('CORRUPT_DATA', `The backup in ${from} does not match its ${SUMS}.`);
  }
  checkFormat(from, await readFile(join(from, FORMAT), 'utf8'));
  await checkDataFile(join(from, DATA), true);
  // A silo refuses data that has no FORMAT, so a restore that is cut short cannot pass for a whole one.
  return fill(to, {
    [DATA]: async (file) => {
      await copyOf(from, DATA)(file);
      await withDatabase(to, jumpOffsets).finally(() => rm(join(to, 'lock.mdb'), { force: true }));
    },
    [FORMAT]: copyOf(from, FORMAT),
  });
}
