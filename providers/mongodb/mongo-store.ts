import type { Document } from 'mongodb';
import { MillraceError, quote } from '../../core/errors.ts';
import type { Log } from '../../core/ports/log.ts';
import type { Logger } from '../../core/ports/logger.ts';
import type { RecordWrite, Store, StoreContext, StoredRecord, StoreLogOptions } from '../../core/ports/store.ts';
import { Connection } from './connection.ts';
import { areCounts, bytesOf, checkFormat, FORMAT, isNewer } from './format.ts';
import { logPrefix } from './log-collection.ts';
import { MongoLog } from './mongo-log.ts';
import { checkOptions, type MongoStoreOptions } from './options.ts';
import { writeRecords } from './record-writes.ts';

interface RecordDocument {
  readonly _id: string;
  readonly format: number;
  readonly version: number;
  readonly fence: number;
  readonly value: unknown;
  readonly shard?: number;
  readonly dueAt: number;
}

interface Opened extends StoreContext {
  readonly connection: Connection;
  readonly collection: string;
}

const KEYS_IN_QUERY = 10_000;
/** Longer than a write and its resend can take, since the resend looks for its own tombstone. */
const TOMBSTONE_SECONDS = 600;
const NOT_DELETED = { version: { $ne: 0 } };
const INDEXES = [
  { name: 'due', key: { shard: 1, dueAt: 1, _id: 1 }, partialFilterExpression: { shard: { $exists: true } } },
  { name: 'tombstones', key: { deletedAt: 1 }, sparse: true, expireAfterSeconds: TOMBSTONE_SECONDS },
];

/** Keeps grains, subscriptions and the default stream log in a MongoDB database, which several silos may share. */
export function mongoStore(options: MongoStoreOptions): Store {
  checkOptions(options, 'mongoStore options');
  return new MongoStore({ ...options });
}

class MongoStore implements Store {
  readonly #options: MongoStoreOptions;
  #opened: Opened | undefined;

  constructor(options: MongoStoreOptions) {
    this.#options = options;
  }

  async open({ serviceId, logger }: StoreContext): Promise<void> {
    const connection = await Connection.create(this.#options);
    const collection = `records.${serviceId}`;
    try {
      await connection.guard('STORE_UNAVAILABLE', 'open', async () => {
        const { standalone } = await connection.connect();
        if (this.#options.database === 'local') await checkUnreplicated(connection, collection, logger);
        await connection.apply({ createIndexes: collection, indexes: INDEXES });
        if (standalone) logger.warn({}, 'MongoDB is not a replica set, so its crash can undo what was already read.');
      });
      if (this.#opened !== undefined) {
        throw new MillraceError('ALREADY_RUNNING', 'This mongoStore is open already. Give each silo one of its own.');
      }
    } catch (error) {
      await connection.close();
      throw error;
    }
    this.#opened = { serviceId, logger, connection, collection };
  }

  async read(keys: readonly string[]): Promise<(StoredRecord | undefined)[]> {
    const found = new Map<string, StoredRecord>();
    for (let at = 0; at < keys.length; at += KEYS_IN_QUERY) {
      const part = keys.slice(at, at + KEYS_IN_QUERY);
      const records = await this.#find({ _id: { $in: part }, ...NOT_DELETED }, { limit: part.length });
      for (const record of records) found.set(record.key, record);
    }
    return keys.map((key) => found.get(key));
  }

  async write(writes: readonly RecordWrite[]): Promise<boolean[]> {
    const { connection, collection } = this.#use();
    return await connection.guard('STORE_UNAVAILABLE', 'write to', () => writeRecords(connection, collection, writes));
  }

  scan(prefix: string, { after = '', limit }: { after?: string | undefined; limit: number }): Promise<StoredRecord[]> {
    const beyond = successor(prefix);
    const _id = { $gte: prefix, $gt: after, ...(beyond !== undefined && { $lt: beyond }) };
    return this.#find({ _id, ...NOT_DELETED }, { sort: { _id: 1 }, limit });
  }

  async due(
    shard: number,
    until: number,
    { after, limit }: { after?: StoredRecord | undefined; limit: number },
  ): Promise<StoredRecord[]> {
    const page = (filter: Document, room: number) =>
      this.#find(
        { shard, _id: { $type: 'string' }, ...filter },
        { sort: { dueAt: 1, _id: 1 }, hint: 'due', limit: room },
      );
    if (after?.due === undefined) return await page({ dueAt: { $lte: until } }, limit);
    // Two ranges, so that a page among many records due at one time does not step over those before it.
    const tied = await page({ dueAt: { $eq: after.due.at, $lte: until }, _id: { $gt: after.key } }, limit);
    return tied.concat(await page({ dueAt: { $gt: after.due.at, $lte: until } }, limit - tied.length));
  }

  async dueShards(): Promise<number[]> {
    const { connection, collection } = this.#use();
    // In this form the server jumps from shard to shard in the index, however many records each has.
    const pipeline = [{ $match: { shard: { $gte: 0 } } }, { $sort: { shard: 1 } }, { $group: { _id: '$shard' } }];
    const find = () => connection.aggregate<{ _id: number }>(collection, pipeline);
    return (await connection.guard('STORE_UNAVAILABLE', 'read from', find)).map(({ _id }) => _id);
  }

  log(name: string, options: StoreLogOptions): Log {
    const { connection, serviceId, logger } = this.#use();
    return new MongoLog(connection, logPrefix(serviceId) + name, options, logger);
  }

  async close(): Promise<void> {
    const opened = this.#opened;
    this.#opened = undefined;
    await opened?.connection.close();
  }

  async #find(filter: Document, options: { sort?: Document; hint?: string; limit: number }): Promise<StoredRecord[]> {
    const { connection, collection } = this.#use();
    // To MongoDB, a limit of 0 means none.
    if (options.limit <= 0) return [];
    const find = () => connection.find<RecordDocument>(collection, filter, options);
    return (await connection.guard('STORE_UNAVAILABLE', 'read from', find)).map(toRecord);
  }

  #use(): Opened {
    if (this.#opened === undefined) throw new MillraceError('STORE_UNAVAILABLE', 'This mongoStore is not open.');
    return this.#opened;
  }
}

/** A service that is there already must still open, or its data would be out of reach. */
async function checkUnreplicated(connection: Connection, collection: string, logger: Logger): Promise<void> {
  const danger = 'MongoDB never replicates the database "local", so a failover loses all that is in it.';
  if (!(await connection.collections()).includes(collection)) {
    throw new MillraceError(
      'INVALID_OPTION',
      `mongoStore options.database was refused. ${danger} Choose another name.`,
    );
  }
  logger.warn({}, `${danger} Move this service's collections to another database.`);
}

/** A damaged document reads as a record with no bytes, which fails its own user and not all that share the query. */
function toRecord({ _id: key, format, version, fence, value, shard, dueAt }: RecordDocument): StoredRecord {
  if (isNewer(format)) checkFormat(format, `The record ${quote(key)}`);
  const due = shard === undefined ? undefined : { shard, at: dueAt };
  const bytes = format === FORMAT && areCounts(version, fence) ? bytesOf(value) : undefined;
  return { key, version, fence, value: bytes ?? new Uint8Array(0), due };
}

/** The least text that comes after all that start with `prefix`, if there is one. */
function successor(prefix: string): string | undefined {
  const characters = [...prefix];
  while (characters.at(-1) === '\u{10ffff}') characters.pop();
  const last = characters.pop()?.codePointAt(0);
  if (last === undefined) return undefined;
  return characters.join('') + String.fromCodePoint(last === 0xd7ff ? 0xe000 : last + 1);
}
