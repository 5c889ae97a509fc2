import type { Log } from './log.ts';
import type { Logger } from './logger.ts';

/** One record as the store holds it. The caller owns `value` and never changes it. */
export interface StoredRecord {
  /** Well-formed text of 1 to 1,024 UTF-8 bytes, with no NUL. Keys are case-sensitive and sort by their bytes. */
  readonly key: string;
  /** 1 after the write that creates the record, and one more after each later write. */
  readonly version: number;
  /** The fencing number of the last writer. */
  readonly fence: number;
  /** Opaque, and at most 16,000,000 bytes. */
  readonly value: Uint8Array;
  /** Where the record stands in the index of due records, if it is there. */
  readonly due?: Due | undefined;
}

/** A place in the index that `Store.due` reads. */
export interface Due {
  /** From 0 to 65,535. */
  readonly shard: number;
  /** Whole milliseconds since the epoch. */
  readonly at: number;
}

/** A compare-and-swap of one record. */
export interface RecordWrite {
  readonly key: string;
  /** The version that the record must have now, or 0 if it must not exist. */
  readonly version: number;
  /** Must not be lower than the record's fencing number, which it then replaces. */
  readonly fence: number;
  /** The new value, or `undefined` to delete the record, after which its version is 0 again. */
  readonly value: Uint8Array | undefined;
  /** Indexed atomically with the write. A write without it takes the record out of the index. */
  readonly due?: Due | undefined;
}

/** What a silo tells its store. */
export interface StoreContext {
  /** Records and logs of different services never meet. */
  readonly serviceId: string;
  readonly logger: Logger;
  /** The silo is one of a cluster. The others open the same store and logs, and must see its writes and appends. */
  readonly shared?: boolean;
}

/** How a store's own log is laid out and trimmed. */
export interface StoreLogOptions {
  /** Used when the log is created. A log that exists keeps its number. */
  readonly partitions: number;
  /** How much the log keeps. */
  readonly retention: { readonly maxAgeMs: number; readonly maxBytes: number };
}

/**
 * Versioned records: grains, subscriptions, checkpoints and dead letters.
 *
 * Calls may overlap. A read sees every write that has resolved, and none that a crash could still undo.
 * Every call settles within a bounded time, and a store that failed works again once its server or disk does.
 */
export interface Store {
  /**
   * True if `open` itself refuses a second user with `ALREADY_RUNNING`, unless both are `shared`.
   * Otherwise a silo that runs alone takes a lease.
   */
  readonly exclusive?: boolean;

  /** Connects, and creates what is missing. A store that was closed may be opened again. */
  open(context: StoreContext): Promise<void>;

  /** The records under `keys`, in the same order. */
  read(keys: readonly string[]): Promise<(StoredRecord | undefined)[]>;

  /**
   * Applies each write on its own; no key occurs twice in one call. Resolves once they are durable, with `true`
   * for each that was applied and `false` for each whose version or fence was wrong.
   * After a rejection, any of them may have been applied.
   */
  write(writes: readonly RecordWrite[]): Promise<boolean[]>;

  /** The first `limit` records, in key order, whose keys start with `prefix` and come after `after`. */
  scan(prefix: string, page: { after?: string | undefined; limit: number }): Promise<StoredRecord[]>;

  /**
   * The first `limit` records of a shard that are due at or before `until`, ordered by time and then key.
   * `after` is the last record of the page before.
   */
  due(shard: number, until: number, page: { after?: StoredRecord | undefined; limit: number }): Promise<StoredRecord[]>;

  /** The shards that hold a record with a `due`, at any time. It spares a sweep one request for each of the others. */
  dueShards?(): Promise<number[]>;

  /** A log kept beside the records, for `storeStreams`. It is opened after the store and closed before it. */
  log?(name: string, options: StoreLogOptions): Log;

  /** Lets go of all that `open` took. */
  close(): Promise<void>;
}
