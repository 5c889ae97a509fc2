// How the commands find a running silo: each leaves a file in the data directory that only its user can read.
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

export interface Contact {
  readonly pid: number;
  /** Its place among the silos of one `run`, from 0. A silo in the user's own program has none. */
  readonly index?: number | undefined;
  /** The administrator's listener. */
  readonly url: string;
  readonly token: string;
}

const folderOf = (dataDir: string): string => join(dataDir, 'run');

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

function filesIn(folder: string): { readonly path: string; readonly alive: boolean }[] {
  try {
    const names = readdirSync(folder).filter((name) => /^[1-9]\d*\.json$/.test(name));
    return names.map((name) => ({ path: join(folder, name), alive: isRunning(Number.parseInt(name, 10)) }));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return [];
    throw error;
  }
}

function readContact(path: string): Contact | undefined {
  try {
    return JSON.parse(readFileSync(path, 'utf8')) as Contact;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}

/** Gives a function that takes the file away again. */
export function leaveContact(dataDir: string, contact: Contact): () => void {
  const folder = folderOf(dataDir);
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  for (const { path, alive } of filesIn(folder)) if (!alive) rmSync(path, { force: true });
  const path = join(folder, `${contact.pid}.json`);
  writeFileSync(`${path}.new`, JSON.stringify(contact), { mode: 0o600 });
  renameSync(`${path}.new`, path);
  return () => {
    // A dev server may have started this process's next silo already.
    if (readContact(path)?.url === contact.url) rmSync(path, { force: true });
  };
}

/** A killed silo leaves its file behind, and its port may be another program's by now, so only the living count. */
export function findContacts(dataDir: string): Contact[] {
  const contacts = filesIn(folderOf(dataDir)).flatMap(({ path, alive }) => (alive && readContact(path)) || []);
  return contacts.sort((left, right) => (left.index ?? 0) - (right.index ?? 0));
}
