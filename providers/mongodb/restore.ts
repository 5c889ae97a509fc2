import { randomInt } from 'node:crypto';
import { MillraceError, quote } from '../../core/errors.ts';
import { identifier, shape } from '../../core/options.ts';
import { Connection } from './connection.ts';
import { LogCollection, logPrefix, tailOf } from './log-collection.ts';
import { type MongoStoreOptions, storeRules } from './options.ts';

/** Which restored database to mark. */
export interface MongoRestoreOptions extends MongoStoreOptions {
  /** The one service that was restored. By default, all in the database. */
  readonly serviceId?: string | undefined;
}

const EPOCH = Date.UTC(2025, 0, 1);
/** More than a partition can take. It leaves 70 years before `MAX_OFFSET`. */
const OFFSETS_A_MS = 1000;
const MAX_OFFSET = 2 ** 51;

const checkOptions = shape({ ...storeRules, serviceId: identifier }, ['url', 'database']);

/**
 * An offset that no lost history has reached. It follows the time, so it also lies past all that was given out after an
 * earlier restore of the same backup. Where the clock cannot be right, chance stands in for it.
 */
function offsetAfterRestore(end: number, now: number): number {
  const byTime = (now - EPOCH) * OFFSETS_A_MS;
  return byTime > end && byTime < MAX_OFFSET ? byTime : end + randomInt(2 ** 40, 2 ** 44);
}

async function skipOffsets(log: LogCollection, partition: number): Promise<void> {
  const last = await log.outlineAt(partition);
  const tail = tailOf(await log.head(partition), partition, last);
  const { now } = await log.connection.time();
  const end = offsetAfterRestore(tail.end, now);
  const gap = { partition, offset: tail.end, end, bytes: tail.bytes, timestamp: Math.max(now, tail.timestamp) };
  if (!(await log.insert(gap, []))) {
    throw new MillraceError(
      'ALREADY_RUNNING',
      `A silo is appending to ${log.name}. Stop it, and mark the restore again.`,
    );
  }
}

/**
 * Call this after restoring a backup, before any silo starts. Each log skips far ahead, so that no token which was given
 * out since the backup names another event. It is safe to call again. Resolves with the logs' collections.
 */
export async function markMongoRestored(options: MongoRestoreOptions): Promise<string[]> {
  checkOptions(options, 'markMongoRestored options');
  const { database, serviceId } = options;
  const connection = await Connection.create(options);
  try {
    return await connection.guard('STORE_UNAVAILABLE', 'mark a restore in', async () => {
      await connection.connect();
      const names = (await connection.collections()).sort();
      const services = names.flatMap((name) => /^records\.(.+)/.exec(name)?.[1] ?? []);
      const restored = services.filter((each) => serviceId === undefined || each === serviceId);
      if (restored.length === 0) {
        const what = serviceId === undefined ? 'Millrace service' : `service ${quote(serviceId)}`;
        throw new MillraceError('INVALID_OPTION', `The MongoDB database ${quote(database)} holds no ${what}.`);
      }
      const logs = names.filter((name) => restored.some((each) => name.startsWith(logPrefix(each))));
      for (const name of logs) {
        const log = new LogCollection(connection, name);
        const { partitions } = await log.head();
        for (let partition = 0; partition < partitions; partition++) await skipOffsets(log, partition);
      }
      return logs;
    });
  } finally {
    await connection.close();
  }
}
