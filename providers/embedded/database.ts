import { randomInt } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import type { RootDatabase } from 'lmdb';
import { importExternal, isBundled } from '../../core/bundles.ts';
import { checkValue } from './layout.ts';

const CAUSE_WAIT_MS = 100;

/** Writes that are applied together if `key` still has `stamp` when the write transaction reaches them, or not at all. */
export interface Change {
  readonly key: Buffer;
  /** What `stampOf` said of the key, which is `undefined` if it was missing. */
  readonly stamp: number | undefined;
  /** The key's new value, or `undefined` to delete it. */
  readonly value: Buffer | undefined;
  readonly puts?: readonly Row[] | undefined;
  readonly deletes?: readonly Buffer[] | undefined;
}

export interface Row {
  readonly key: Buffer;
  readonly value: Buffer;
}

/** lmdb's types leave out its locks, which hold among the threads of one process until their database is closed. */
export type Lmdb = RootDatabase<Buffer, Buffer> & {
  tryLock(key: Buffer): boolean;
  hasLock(key: Buffer): boolean;
};

/**
 * An open LMDB environment. Its reads see only what is flushed.
 *
 * It never runs JavaScript inside a write transaction. lmdb's write thread would wait for ours while it holds the lock,
 * and then `process.exit` or an uncaught exception hangs for good. Changes are planned on a snapshot instead, and the
 * write thread checks by itself that what they rest on has not moved.
 */
export class Database {
  readonly lmdb: Lmdb;
  readonly #lastVersion: () => number;
  /** Stamps start at random, so that a key which another process deletes and creates again does not look unchanged. */
  #nextStamp = randomInt(1, 2 ** 47) * 32;

  private constructor(lmdb: Lmdb, lastVersion: () => number) {
    this.lmdb = lmdb;
    this.#lastVersion = lastVersion;
  }

  static async open(path: string): Promise<Database> {
    // Loaded late, so that a program with another store never pays for the native module.
    const { open, getLastVersion } = await (isBundled
      ? importExternal<typeof import('lmdb')>('lmdb', 'The embedded store')
      : import('lmdb'));
    const lmdb = open<Buffer, Buffer>({
      path,
      noSubdir: false,
      encoding: 'binary',
      keyEncoding: 'binary',
      useVersions: true,
      // A commit is then flushed before it is visible or reported.
      overlappingSync: false,
      // lmdb's own batching makes a promise that nobody can handle, which ends the process when a commit fails.
      eventTurnBatching: false,
    });
    return new Database(lmdb as Lmdb, getLastVersion);
  }

  get(key: Buffer, newestFormat?: number): Buffer | undefined {
    const value = this.lmdb.getBinary(key);
    return value && checkValue(value, newestFormat);
  }

  /** Spares a copy, but the bytes last only until the next read. */
  peek(key: Buffer): Buffer | undefined {
    const value: Uint8Array | undefined = this.lmdb.getBinaryFast(key);
    if (value === undefined) return undefined;
    // Some builds of lmdb give a large value as a bare view of the map.
    return checkValue(Buffer.isBuffer(value) ? value : Buffer.from(value.buffer, value.byteOffset, value.length));
  }

  /** The stamp of the value that the `get` or `peek` just before this call returned. */
  stampOf(value: Buffer | undefined): number | undefined {
    return value && this.#lastVersion();
  }

  /** From `start` up to, and not including, `end`. Finish with it before any `await`, or it pins its snapshot. */
  *rows(start: Buffer, end: Buffer, limit?: number): Generator<Row> {
    for (const { key, value } of this.lmdb.getRange({ start, end, limit })) yield { key, value: checkValue(value) };
  }

  keys(start: Buffer, end: Buffer, limit?: number): Iterable<Buffer> {
    return this.lmdb.getKeys({ start, end, limit });
  }

  /** Lets the reads that follow see what other processes have committed. */
  refresh(): void {
    this.lmdb.resetReadTxn();
  }

  /** Runs one transaction, and resolves once it is flushed, with whether each change was applied. */
  async commit(changes: readonly Change[]): Promise<boolean[]> {
    const outcomes: Promise<boolean>[] = [];
    const batch = this.lmdb.batch(() => {
      for (const change of changes) outcomes.push(this.#enqueue(change));
    });
    try {
      return (await Promise.all([Promise.all(outcomes), batch]))[0];
    } catch (error) {
      // The real cause comes in a second promise, which must be handled too. After EPERM or ENOENT it never settles.
      await Promise.race([(error as { commitError?: Promise<never> }).commitError, setTimeout(CAUSE_WAIT_MS)]);
      throw error;
    }
  }

  close(): Promise<void> {
    return this.lmdb.close();
  }

  #enqueue({ key, stamp, value, puts, deletes }: Change): Promise<boolean> {
    const { lmdb } = this;
    const next = this.#nextStamp++;
    if (stamp !== undefined && value && !puts && !deletes) return lmdb.put(key, value, next, stamp);
    const write = (): void => {
      // Inside a block these return a promise that is resolved already. The block's own promise tells the outcome.
      for (const other of deletes ?? []) void lmdb.remove(other);
      for (const row of puts ?? []) void lmdb.put(row.key, row.value, 0);
      void (value ? lmdb.put(key, value, next) : lmdb.remove(key));
    };
    return stamp === undefined ? lmdb.ifNoExists(key, write) : lmdb.ifVersion(key, stamp, write);
  }
}
