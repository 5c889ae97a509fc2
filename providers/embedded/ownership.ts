// One lone silo, or any number that are `shared`, for a directory and serviceId.
//
// An owner record lists the claims. Within a process, lmdb's own locks say whether a claim is alive. Between processes
// LMDB's reader table says whether its pid still has the directory open. The table rests on kernel file locks, which end
// with their process, so neither a crash nor a pid that some other program has been given since keeps a silo out.
import { randomInt } from 'node:crypto';
import { MillraceError } from '../../core/errors.ts';
import type { StoreContext } from '../../core/ports/store.ts';
import type { Change, Database } from './database.ts';
import { encodeNumbers, numberAt, pastPrefix, Space, serviceKey } from './layout.ts';

interface Claim {
  readonly pid: number;
  /** Tells apart the silos of one process. */
  readonly id: number;
  readonly shared: boolean;
}

const CLAIM_NUMBERS = 3;

export const newClaimId = (): number => randomInt(2 ** 47);

const lockOf = (id: number): Buffer => Buffer.from(`${Space.owner}${id}`);

/** The processes that have the directory open. */
export function readerPids(database: Database): number[] {
  database.lmdb.readerCheck();
  return Array.from(database.lmdb.readerList().matchAll(/^ *(\d+) /gm), (match) => Number(match[1]));
}

/** The claims under `key`, and a way to replace them that fails if they have changed. */
function ownerRecord(database: Database, key: Buffer): { claims: Claim[]; replace(claims: Claim[]): Change } {
  const stored = database.get(key);
  const stamp = database.stampOf(stored);
  const claims = Array.from({ length: (stored?.length ?? 0) / (8 * CLAIM_NUMBERS) }, (_, index) => {
    const field = (place: number): number => numberAt(stored as Buffer, index * CLAIM_NUMBERS + place);
    return { pid: field(0), id: field(1), shared: field(2) === 1 };
  });
  const replace = (next: Claim[]): Change => {
    const numbers = next.flatMap(({ pid, id, shared }) => [pid, id, Number(shared)]);
    return { key, stamp, value: next.length > 0 ? encodeNumbers(numbers) : undefined };
  };
  return { claims, replace };
}

function living(database: Database, claims: readonly Claim[]): Claim[] {
  const pids = readerPids(database);
  return claims.filter(({ pid, id }) => (pid === process.pid ? database.lmdb.hasLock(lockOf(id)) : pids.includes(pid)));
}

/** Throws `ALREADY_RUNNING` if a live silo stands in the way. The claim lasts until the database is closed. */
export async function claim(database: Database, path: string, context: StoreContext, id: number): Promise<void> {
  const { serviceId, shared = false } = context;
  const key = serviceKey(Space.owner, serviceId);
  const refusal = (pid: number, detail: string): MillraceError =>
    new MillraceError(
      'ALREADY_RUNNING',
      `A silo of the service "${serviceId}" is using ${path}, in process ${pid}${detail}. Stop it, or choose another dataDir.`,
    );
  database.lmdb.tryLock(lockOf(id));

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
    const { claims, replace } = ownerRecord(database, key);
    const others = living(database, claims).filter((other) => other.id !== id);
    const rival = others.find((other) => !(shared && other.shared));
    if (rival !== undefined) {
      const where = rival.pid === process.pid ? ' (this one)' : '';
      const why = rival.shared ? ', as part of a cluster' : shared ? ', and is not part of a cluster' : '';
      throw refusal(rival.pid, where + why);
    }
    const mine = replace([...others, { pid: process.pid, id, shared }]);
    [claimed = false] = await database.commit([mine, ...deadClaims(database, key)]);
  }
}

/** Clears other services' records too, where our presence would make a dead process with our pid look alive. */
function deadClaims(database: Database, except: Buffer): Change[] {
  const owners = Buffer.from(Space.owner);
  return [...database.keys(owners, pastPrefix(owners))]
    .filter((key) => !key.equals(except))
    .flatMap((key) => {
      const { claims, replace } = ownerRecord(database, key);
      const alive = living(database, claims);
      return alive.length < claims.length ? [replace(alive)] : [];
    });
}

/** Closing would be enough, unless this process keeps the directory open for another silo. */
export async function release(database: Database, serviceId: string, id: number): Promise<void> {
  for (let released = false; !released; ) {
    database.refresh();
    const { claims, replace } = ownerRecord(database, serviceKey(Space.owner, serviceId));
    [released = false] = await database.commit([replace(claims.filter((each) => each.id !== id))]);
  }
}
