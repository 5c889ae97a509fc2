import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

export const run = promisify(execFile);

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'millrace');

/**
 * The cached folder called `name`, which `fill` makes the first time. It is filled aside and renamed into place, so
 * test files that race, or a run that is killed, never leave half an installation for the next one to find.
 */
export async function installed(name, fill, otherwise) {
  const target = join(CACHE, name);
  if (existsSync(target)) return target;
  await mkdir(CACHE, { recursive: true });
  const staging = await mkdtemp(`${target}-partial-`);
  try {
    await fill(staging);
    await rename(staging, target);
  } catch (cause) {
    if (!existsSync(target)) throw new Error(`Could not install ${name}. ${otherwise}\n${cause.message}`, { cause });
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
  return target;
}
