// A log is one collection: a head document, and packs of entries whose _id is their partition and first offset.
//
// The unique _id lets only one writer take each offset, and a writer only tries the offset that follows a durable pack,
// so there are no holes. But retention frees old _ids, and a writer that is far behind can take one again. Retention
// therefore raises the partition's start in the head before it deletes, and whoever reads or writes a pack looks at the
// head afterwards: a pack that begins before the start does not count. The offsets that a restore skips are one pack
// with no entries, a gap, so all of this holds across them too.
import { randomUUID } from 'node:crypto';
import type { Document } from 'mongodb';
import { MillraceError } from '../../core/errors.ts';
import { isObject } from '../../core/options.ts';
import { MAX_PARTITIONS } from '../../core/ports/rules.ts';
import { type Connection, DUPLICATE_KEY } from './connection.ts';
import { areCounts, checkFormat, damaged, FORMAT, GAP_FORMAT } from './format.ts';

/** The place just after a pack. */
export interface Mark {
  readonly end: number;
  /** The weight of all the packs that the partition ever had, up to here. */
  readonly bytes: number;
  /** Never falls within a partition, whatever the writers' clocks say. One that lies in the future is brought back. */
  readonly timestamp: number;
}

export interface PackOutline extends Mark {
  readonly partition: number;
  readonly offset: number;
}

export interface Pack extends PackOutline {
  readonly format: number;
  /** The entries, in the embedded log's encoding. */
  readonly blocks: readonly unknown[];
}

/** How often a partition's writers have asked the others to back off, and the pause that was last asked for. */
interface BackoffRequests {
  readonly count: number;
  readonly pauseMs: number;
}

/** The stored key of a head's backoff requests, which are kept by partition. */
const BACKOFF_REQUESTS = 'pleas';

export interface Head {
  readonly format: number;
  readonly incarnation: string;
  readonly partitions: number;
  /** By partition, the last pack that retention has passed. */
  readonly starts: Readonly<Record<number, Mark>>;
  readonly [BACKOFF_REQUESTS]: Readonly<Record<number, BackoffRequests>>;
}

export const logPrefix = (serviceId: string): string => `log.${serviceId}/`;

export const ORIGIN: Mark = { end: 0, bytes: 0, timestamp: 0 };
export const startOf = (head: Head, partition: number): Mark => head.starts[partition] ?? ORIGIN;
export const backoffRequestsOf = (head: Head, partition: number): BackoffRequests | undefined =>
  head[BACKOFF_REQUESTS][partition];

/** Where a partition ends, given its last pack and a head that was read after it. */
export function tailOf(head: Head, partition: number, last: PackOutline | undefined): Mark {
  const start = startOf(head, partition);
  return last !== undefined && last.offset >= start.end ? last : start;
}

const isMark = (mark: Mark | undefined): boolean => areCounts(mark?.end, mark?.bytes, mark?.timestamp);

const isOutline = (pack: PackOutline): boolean => isMark(pack) && areCounts(pack.offset) && pack.offset < pack.end;

const isHead = ({ incarnation, partitions, starts, [BACKOFF_REQUESTS]: backoffRequests }: Head): boolean =>
  typeof incarnation === 'string' &&
  areCounts(partitions - 1, partitions, MAX_PARTITIONS - partitions) &&
  isObject(starts) &&
  Object.values<Mark>(starts).every(isMark) &&
  isObject(backoffRequests);

const HEAD = { _id: 'head' };
// Both indexes hold a pack's whole outline, so that only a reader of entries makes the server load a pack.
const BY_OFFSET = { partition: 1, offset: 1, end: 1, bytes: 1, timestamp: 1 };
const BY_TIME = { timestamp: 1, partition: 1, offset: 1, end: 1, bytes: 1 };
const OUTLINE = { _id: 0, ...BY_OFFSET };

/** The queries on one log's collection. */
export class LogCollection {
  readonly connection: Connection;
  readonly name: string;
  #incarnation: string | undefined;

  constructor(connection: Connection, name: string) {
    this.connection = connection;
    this.name = name;
  }

  async create(partitions: number): Promise<Head> {
    const indexes = [
      { name: 'offsets', key: BY_OFFSET },
      { name: 'times', key: BY_TIME },
    ];
    await this.connection.apply({ createIndexes: this.name, indexes });
    const head: Head = { format: FORMAT, incarnation: randomUUID(), partitions, starts: {}, [BACKOFF_REQUESTS]: {} };
    await this.connection.apply({ update: this.name, updates: [{ q: HEAD, u: { $setOnInsert: head }, upsert: true }] });
    return await this.head();
  }

  /** With a partition, it leaves out the starts and backoff requests of the others. */
  async head(partition?: number): Promise<Head> {
    const own = {
      format: 1,
      incarnation: 1,
      partitions: 1,
      [`starts.${partition}`]: 1,
      [`${BACKOFF_REQUESTS}.${partition}`]: 1,
    };
    const projection = partition === undefined ? {} : own;
    const [head] = await this.connection.find<Head>(this.name, HEAD, { projection, limit: 1 });
    this.#incarnation ??= head?.incarnation;
    if (head === undefined || head.incarnation !== this.#incarnation) {
      throw new MillraceError('LOG_REPLACED', `The MongoDB collection ${this.name} was dropped while it was in use.`);
    }
    checkFormat(head.format, `The head of ${this.name}`);
    if (!isHead(head)) throw damaged(`The head of ${this.name}`);
    return head;
  }

  nameOf({ partition, offset }: PackOutline): string {
    return `The pack at offset ${offset} of partition ${partition} of ${this.name}`;
  }

  /** Offsets are worked out from outlines, so a damaged one must not be built on. */
  checked<T extends PackOutline>(pack: T): T {
    if (isOutline(pack)) return pack;
    throw damaged(this.nameOf(pack));
  }

  /** Resolves with false if another writer has taken the offset. A pack with no blocks is a gap. */
  async insert(outline: PackOutline, blocks: readonly Uint8Array[]): Promise<boolean> {
    const _id = { partition: outline.partition, offset: outline.offset };
    const writeId = randomUUID();
    const documents = [{ _id, format: blocks.length === 0 ? GAP_FORMAT : FORMAT, ...outline, writeId, blocks }];
    const { writeErrors: [refusal] = [], resent } = await this.connection.write(() => ({
      insert: this.name,
      documents,
    }));
    if (refusal === undefined) return true;
    if (refusal.code !== DUPLICATE_KEY) throw new Error(refusal.errmsg);
    if (!resent) return false;
    const [holder] = await this.connection.find<Document>(this.name, { _id }, { projection: { writeId: 1 }, limit: 1 });
    if (holder === undefined) throw new Error('an append was interrupted, and retention has since passed its offset');
    return holder.writeId === writeId;
  }

  remove(partition: number, offset: number): Promise<void> {
    return this.connection.apply({ delete: this.name, deletes: [{ q: { _id: { partition, offset } }, limit: 1 }] });
  }

  /** The packs that begin at or after `offset`, as many as fit in one reply. */
  packsFrom(partition: number, offset: number, limit: number): Promise<Pack[]> {
    const options = { sort: { offset: 1 }, hint: 'offsets', limit, singleBatch: true } as const;
    return this.connection.find(this.name, { partition, offset: { $gte: offset } }, options);
  }

  /** The last pack that begins at or before `offset`. */
  async outlineAt(partition: number, offset = Number.MAX_SAFE_INTEGER): Promise<PackOutline | undefined> {
    const options = { sort: { offset: -1 }, hint: 'offsets', projection: OUTLINE, limit: 1 } as const;
    const [pack] = await this.connection.find<PackOutline>(this.name, { partition, offset: { $lte: offset } }, options);
    return pack && this.checked(pack);
  }

  oldest(limit: number): Promise<PackOutline[]> {
    const options = { sort: BY_TIME as Document, hint: 'times', projection: OUTLINE, limit };
    // A damaged pack is passed over here, and deleted along with the one after it.
    const sound = {
      timestamp: { $gte: 0 },
      partition: { $gte: 0 },
      offset: { $gte: 0 },
      end: { $gt: 0 },
      bytes: { $gte: 0 },
    };
    return this.connection.find(this.name, sound, options);
  }

  /** The head, and where every partition ends. The server answers with one index seek for each. */
  async survey(): Promise<{ head: Head; tails: Mark[] }> {
    const firsts = Object.fromEntries(Object.keys(BY_OFFSET).map((field) => [field, { $first: `$${field}` }]));
    const lasts = await this.connection.aggregate<PackOutline>(this.name, [
      { $sort: { partition: -1, offset: -1 } },
      { $group: { _id: '$partition', ...firsts } },
    ]);
    const head = await this.head();
    const byPartition = new Map(lasts.filter(isOutline).map((last) => [last.partition, last]));
    return { head, tails: Array.from({ length: head.partitions }, (_, n) => tailOf(head, n, byPartition.get(n))) };
  }

  /** Raises the starts of these partitions, and then deletes what lies before them. */
  async trim(starts: ReadonlyMap<number, Mark>): Promise<void> {
    const $max: Document = {};
    const deletes: Document[] = [];
    for (const [partition, { end, bytes, timestamp }] of starts) {
      // Documents compare field by field, so `end` decides.
      $max[`starts.${partition}`] = { end, bytes, timestamp };
      deletes.push({ q: { partition, offset: { $lt: end } }, limit: 0 });
    }
    await this.connection.apply({ update: this.name, updates: [{ q: HEAD, u: { $max } }] });
    await this.connection.apply({ delete: this.name, deletes });
  }

  /** Stamps with `now` all of a partition that is stamped later, which keeps the stamps in order. */
  restamp(partition: number, now: number): Promise<void> {
    const start = `starts.${partition}.timestamp`;
    const updates = [
      { q: { ...HEAD, [start]: { $gt: now } }, u: { $set: { [start]: now } } },
      { q: { partition, timestamp: { $gt: now } }, u: { $set: { timestamp: now } }, multi: true, hint: 'times' },
    ];
    return this.connection.apply({ update: this.name, updates });
  }

  requestBackoff(partition: number, pauseMs: number): Promise<void> {
    const path = `${BACKOFF_REQUESTS}.${partition}`;
    const u = { $inc: { [`${path}.count`]: 1 }, $set: { [`${path}.pauseMs`]: pauseMs } };
    return this.connection.apply({ update: this.name, updates: [{ q: HEAD, u }] });
  }
}
