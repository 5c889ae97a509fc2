// One silo at a time for a directory and serviceId.
//
// Within a process, lmdb's own locks decide. Between processes an owner record names a pid, and LMDB's reader table says
// whether that process still has the directory open. The table rests on kernel file locks, which end with their
// process, so neither a crash nor a pid that some other program has been given since keeps a silo out.
import { MillraceError } from '../../core/errors.ts';
import type { Change, Database } from './database.ts';
import { encodeNumbers, numberAt, pastPrefix, Space, serviceKey } from './layout.ts';

function readerPids(database: Database): number[] {
  database.lmdb.readerCheck();
  return Array.from(database.lmdb.readerList().matchAll(/^ *(\d+) /gm), (match) => Number(match[1]));
}

/** Throws `ALREADY_RUNNING` if the service has a live owner. The claim lasts until the database is closed. */
export async function claim(database: Database, path: string, serviceId: string): Promise<void> {
  const key = serviceKey(Space.owner, serviceId);
  const refusal = (pid: number, where = ''): MillraceError =>
    new MillraceError(
      'ALREADY_RUNNING',
      `A silo of the service "${serviceId}" is using ${path}, in process ${pid}${where}. Stop it, or choose another dataDir.`,
    );
  if (!database.lmdb.tryLock(key)) throw refusal(process.pid, ' (this one)');

  // The first read enters this process in the reader table, where it stays. It fails if a living process in another
  // container has entered under the same pid.
  const pidListed = readerPids(database).includes(process.pid);
  try {
    database.lmdb.doesExist(key);
  } catch (error) {
    throw pidListed ? refusal(process.pid, ' of another container') : error;
  }

  for (let claimed = false; !claimed; ) {
    database.refresh();
    const owner = database.peek(key);
    const stamp = database.stampOf(owner);
    const pid = owner && numberAt(owner, 0);
    if (pid !== undefined && pid !== process.pid && readerPids(database).includes(pid)) throw refusal(pid);
    const mine = { key, stamp, value: encodeNumbers([process.pid]) };
    [claimed = false] = await database.commit([mine, ...inheritedClaims(database)]);
  }
}

/** Removes what a dead process with our pid claimed for other services, which our presence would make look alive. */
function inheritedClaims(database: Database): Change[] {
  const owners = Buffer.from(Space.owner);
  return [...database.keys(owners, pastPrefix(owners))]
    .filter((key) => !database.lmdb.hasLock(key))
    .flatMap((key) => removal(database, key));
}

function removal(database: Database, key: Buffer): Change[] {
  const owner = database.peek(key);
  return owner && numberAt(owner, 0) === process.pid ? [{ key, stamp: database.stampOf(owner), value: undefined }] : [];
}

/** Closing would be enough, unless this process keeps the directory open for another service. */
export async function release(database: Database, serviceId: string): Promise<void> {
  await database.commit(removal(database, serviceKey(Space.owner, serviceId)));
}
