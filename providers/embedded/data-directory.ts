import { randomUUID } from 'node:crypto';
import { access, constants, mkdir, open, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { MillraceError, messageOf, quote } from '../../core/errors.ts';
import { checkDataFile } from './data-file.ts';

const FORMAT = 1;
/** It is there from before `FORMAT` until `data.mdb` is durable, and so tells a first start from a loss. */
const CREATING = 'CREATING';

const exists = (path: string): Promise<boolean> =>
  access(path).then(
    () => true,
    () => false,
  );

const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code;

/** Creates the directory if it is missing, and refuses one that this release cannot use, before LMDB touches it. */
export async function prepareDirectory(path: string): Promise<void> {
  try {
    const created = await mkdir(path, { recursive: true });
    if (created !== undefined) await flushDirectory(dirname(created));
    await access(path, constants.W_OK);
    // The marker is written before the database, so looking in the other order cannot misjudge a start under way.
    const hasData = await exists(join(path, 'data.mdb'));
    const marker = await readFile(join(path, 'FORMAT'), 'utf8').catch((error) => {
      if (codeOf(error) !== 'ENOENT') throw error;
    });
    if (marker !== undefined) {
      checkFormat(path, marker);
      if (!(await exists(join(path, CREATING)))) await checkDataFile(join(path, 'data.mdb'));
    } else if (!hasData) {
      await writeFile(join(path, CREATING), '');
      await flushDirectory(path);
      await writeFormat(path);
    } else {
      throw new MillraceError(
        'CORRUPT_DATA',
        `${path} holds a data.mdb but no FORMAT file, so it may be another program's. Choose another dataDir.`,
      );
    }
  } catch (cause) {
    if (cause instanceof MillraceError) throw cause;
    if (codeOf(cause) === 'EEXIST' || codeOf(cause) === 'ENOTDIR') {
      throw new MillraceError('INVALID_OPTION', `dataDir must be a directory, but ${path} is a file or lies in one.`, {
        cause,
      });
    }
    throw new MillraceError('STORE_UNAVAILABLE', `The data directory ${path} cannot be written: ${messageOf(cause)}`, {
      cause,
    });
  }
}

/** Call it once LMDB has opened the directory. From then on, a missing or empty `data.mdb` is a loss. */
export async function finishCreation(path: string): Promise<void> {
  if (!(await exists(join(path, CREATING)))) return;
  await flushFile(join(path, 'data.mdb'));
  await flushDirectory(path);
  await rm(join(path, CREATING), { force: true });
}

export async function flushFile(path: string): Promise<void> {
  const file = await open(path, 'r+');
  await file.sync().finally(() => file.close());
}

export function checkFormat(path: string, marker: string): void {
  const format = /^millrace ([1-9]\d{0,8})$/.exec(marker.trim())?.[1];
  if (format === undefined) {
    throw new MillraceError(
      'CORRUPT_DATA',
      `${join(path, 'FORMAT')} should read like "millrace ${FORMAT}", but reads ${quote(marker)}.`,
    );
  }
  if (Number(format) > FORMAT) {
    throw new MillraceError(
      'FORMAT_TOO_NEW',
      `${path} is in format ${format}, and this release reads up to format ${FORMAT}. Upgrade Millrace.`,
    );
  }
}

/** By way of a rename, so that a crash leaves the marker whole or absent. */
async function writeFormat(path: string): Promise<void> {
  const draft = join(path, `FORMAT.${randomUUID()}`);
  try {
    const file = await open(draft, 'wx');
    try {
      await file.writeFile(`millrace ${FORMAT}\n`);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(draft, join(path, 'FORMAT'));
    await flushDirectory(path);
  } finally {
    await rm(draft, { force: true });
  }
}

/** Makes the names in a directory durable, which flushing its files does not. */
export async function flushDirectory(path: string): Promise<void> {
  // Windows can neither flush a directory nor lose its entries this way.
  if (process.platform === 'win32') return;
  const directory = await open(path, 'r');
  try {
    await directory.sync();
  } finally {
    await directory.close();
  }
}
