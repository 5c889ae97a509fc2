/** Names one stream. */
export interface StreamId {
  readonly namespace: string;
  /** Well-formed text of 1 to 4,096 characters, which may include NUL. */
  readonly key: string;
}

/** An event, or a producer's mark, on its way into a log. A log gives back every field as it was appended. */
export interface NewEntry extends StreamId {
  /** An item, or one of the marks that a producer's `error` and `complete` leave. */
  readonly kind: 'item' | 'error' | 'complete';
  /** The encoded item. For `error` it is JSON that describes the error, and for `complete` it is empty. */
  readonly payload: Uint8Array;
  /** ASCII text that restores what the payload's encoding cannot hold, such as a Date or a Map. */
  readonly types?: string | undefined;
  /** ASCII text: the request context that it was published under. */
  readonly context?: string | undefined;
  /** At most 512 characters. A later entry with the same stream and id is a duplicate. */
  readonly id?: string | undefined;
  /** No earlier copy of this entry lies before this offset. */
  readonly floor?: number | undefined;
  /** Written by something other than a silo, so it is validated when it is delivered. */
  readonly foreign?: boolean | undefined;
  /** Why the entry cannot be delivered. It becomes a dead letter, and its `key` may be empty. */
  readonly fault?: string | undefined;
  /** Only for a provider that `writes` them: headers for the broker's record. They come back in `LogEntry.record`. */
  readonly headers?: readonly (readonly [name: string, value: string])[] | undefined;
  /** Only for a provider that `writes` them: this `complete` mark is a record with a null value. It need not come back. */
  readonly tombstone?: boolean | undefined;
}

/** A header of a broker's record. Its value is text if it is UTF-8. */
export type RecordHeader = readonly [name: string, value: string | Uint8Array | null];

/** What a broker's record has beyond its entry. It is plain data, which is sent to other silos and kept in dead letters. */
export interface RecordMetadata {
  readonly topic: string;
  /** The broker's own offset. */
  readonly offset: number;
  /** At most 256, of 64 KiB in all. */
  readonly headers: readonly RecordHeader[];
  /** Some headers are left out. */
  readonly truncated?: true | undefined;
  /** The entry's context holds only the record's trace headers, so it need not end a batch. */
  readonly traced?: true | undefined;
}

/** An entry in its place. */
export interface LogEntry extends NewEntry {
  /** Rises within a partition, with gaps allowed. Each entry has its own, however the log packs them. */
  readonly offset: number;
  /** When the log took the entry, in milliseconds since the epoch. */
  readonly timestamp: number;
  /** For a broker's record that another program wrote, or that has `headers`. */
  readonly record?: RecordMetadata | undefined;
  /** For a log with `endOfEpoch`: the epoch under which it was appended. It never falls within a partition. */
  readonly epoch?: number | undefined;
}

/** The offsets from `start` up to, and not including, `end`. */
export interface LogBounds {
  readonly start: number;
  readonly end: number;
  /** The timestamp of the newest entry that retention has dropped, if the log knows it. */
  readonly droppedUntil?: number | undefined;
  /** Long stretches of offsets that never held an entry, such as a restore leaves. Lag does not count them. */
  readonly gaps?: readonly { readonly from: number; readonly to: number }[] | undefined;
  /** For a log with `endOfEpoch`: the partition's current epoch, which no entry's exceeds. */
  readonly epoch?: number | undefined;
}

/** What to read. */
export interface ReadRequest {
  /** The first offset that is wanted. */
  readonly from: number;
  /** The caller wants only this stream, so the log may leave the others out. */
  readonly stream?: StreamId | undefined;
  /** The caller has use for only this many entries, so the log may stop there. */
  readonly limit?: number | undefined;
  /** At the end of the partition, wait for more. The wait may end with nothing, and must not hold up other calls. */
  readonly wait?: boolean | undefined;
  /** Ends a wait early, with an empty page or a rejection. */
  readonly signal?: AbortSignal | undefined;
}

/** All the entries from the requested offset up to `next`. The caller owns them and never changes them. */
export interface LogPage {
  /** In the order of their offsets. */
  readonly entries: readonly LogEntry[];
  /** Where to read next. It is past the requested offset unless that is the end, even if there are no entries. */
  readonly next: number;
}

/** What an open log is, and what it can do. */
export interface LogInfo {
  /** Changes when, and only when, the log is deleted and created again. */
  readonly incarnation: string;
  /** Whether an incarnation that differs from this one names the same log, as after an upgrade of its server. */
  continues?(incarnation: string): boolean;
  /** They are numbered from 0. */
  readonly partitions: number;
  /** The most that one entry may weigh: its payload, and the UTF-8 bytes of its text fields. */
  readonly maxEntryBytes: number;
  /** `append` leaves out an entry whose stream and id it retains already, and returns the first one's offset. */
  readonly deduplicates?: boolean;
  /** Reading with `stream` costs in proportion to that stream. */
  readonly indexesStreams?: boolean;
  /** Others choose partitions too, so a stream's entries may be in any of them. */
  readonly spansPartitions?: boolean;
}

/** How much history a log keeps. The oldest entries go when either bound is passed, read or not. */
export interface Retention {
  /** Seven days by default. `Infinity` switches it off. */
  readonly maxAgeMs?: number | undefined;
  /** For all partitions together, and 16 GiB by default. `Infinity` switches it off. */
  readonly maxBytes?: number | undefined;
}

/**
 * Ordered, durable partitions of entries.
 *
 * Calls may overlap, except that a silo has one `append` in flight for each partition. Readers see only what is
 * durable. Every call settles within a bounded time, and a log that failed works again once its server or disk does.
 */
export interface Log {
  /** Connects, and creates what is missing. */
  open(): Promise<LogInfo>;

  /**
   * Appends in order, and resolves with each entry's offset once all are durable. One call carries at most 4,096
   * entries and about 4 MiB. After a rejection any prefix of them may be in the log, even more than once.
   *
   * The error may have `appended`, the offsets of the leading entries that are known to be durable, and those are not
   * sent again. The codes `TOO_LARGE` and `INVALID_EVENT` say that the entry after them can never be appended.
   */
  append(partition: number, entries: readonly NewEntry[]): Promise<number[]>;

  /**
   * Reads a page of the log's choosing: about 1,000 entries or 1 MiB suits the silo.
   * Rejects with `OFFSET_OUT_OF_RANGE` if `from` is before the start or after the end.
   */
  read(partition: number, request: ReadRequest): Promise<LogPage>;

  /** A fresh reading: `end` is past every append that has resolved. */
  bounds(partition: number): Promise<LogBounds>;

  /** The offset of the first retained entry stamped at or after `timestamp`, or the end if there is none. */
  offsetAt(partition: number, timestamp: number): Promise<number>;

  /**
   * For a log that can lose its tail and then reuse the offsets, as Kafka's does in an unclean election: the offset
   * after the last surviving entry of this epoch or an earlier one. Gives nothing if the server cannot tell.
   */
  endOfEpoch?(partition: number, epoch: number): Promise<number | undefined>;
  /** Where an implicit subscription that is new, and has no `from` of its own, begins. Gives nothing to leave that to the provider. */
  firstOffset?(partition: number): Promise<number | undefined>;
  /** For a log that can gain partitions: how many it has now. The silo asks every few seconds. */
  countPartitions?(): Promise<number>;

  /** Hears that every subscriber is done with all before `offset`. It is for monitoring, and is never read back. */
  reportProgress?(partition: number, offset: number): Promise<void>;

  /** Ends the reads that are waiting, and lets go of all that `open` took. */
  close(): Promise<void>;
}
