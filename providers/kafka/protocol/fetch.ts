import { type Answer, type Answers, type Api, haveIds, type Question } from './wire.ts';

export interface FetchPosition extends Question {
  /** A broker that no longer leads the partition refuses an old epoch, rather than serve a stale copy. */
  readonly epoch: number;
  readonly from: number;
  readonly maxBytes: number;
}

interface FetchRequest {
  readonly waitMs: number;
  readonly positions: readonly FetchPosition[];
}

export interface AbortedTransaction {
  readonly producerId: bigint;
  readonly firstOffset: number;
}

export interface Fetched extends Answer {
  /** The end of what the replicas have. */
  readonly highWatermark: number;
  /** The end of what can be read, which is less while a transaction is open. */
  readonly stableEnd: number;
  readonly aborted: readonly AbortedTransaction[];
  /** Whole record batches, and perhaps the beginning of one more. */
  readonly bytes: Buffer;
}

/** Whether there is a whole batch to read. A batch begins with its offset and its length. */
export const hasBatch = ({ bytes }: Fetched): boolean =>
  bytes.length >= 12 && bytes.length >= 12 + bytes.readUInt32BE(8);

/** For all partitions of one answer. A broker passes this, and each partition's limit, to send one whole batch. */
const MAX_ANSWER_BYTES = 8 * 2 ** 20;
const READ_COMMITTED = 1;

/** kafkajs's own version loses the offsets of batches that compaction emptied, and decodes all that it fetches. */
export const FETCH: Api<FetchRequest, Answers<Fetched>> = {
  name: 'Fetch',
  key: 1,
  plainVersions: [4, 11],
  compactVersion: ({ positions }) => (haveIds(positions) ? 13 : undefined),

  write(writer, { waitMs, positions }) {
    const { version } = writer;
    writer.int(4, -1); // Not a replica.
    writer.int(4, waitMs).int(4, 1).int(4, MAX_ANSWER_BYTES).int(1, READ_COMMITTED);
    if (version >= 7) writer.int(4, 0).int(4, -1); // No fetch session.
    writer.byTopic(positions, ({ epoch, from, maxBytes }) => {
      if (version >= 9) writer.int(4, epoch);
      writer.int64(from);
      if (version >= 12) writer.int(4, -1); // The last fetched epoch, and the log's start, are for replicas.
      if (version >= 5) writer.int64(-1);
      writer.int(4, maxBytes);
    });
    if (version >= 7) writer.length(0); // No forgotten topics.
    if (version >= 11) writer.string(''); // No rack.
    writer.tags();
  },

  read(reader) {
    const { version } = reader;
    const throttleMs = reader.int(4);
    const errorCode = version >= 7 ? reader.int(2) : 0;
    if (version >= 7) reader.skip(4); // The session.
    const partitions = reader.byTopic((topic) => {
      const [partition, errorCode] = [reader.int(4), reader.int(2)];
      const [highWatermark, lastStable] = [reader.int64(), reader.int64()];
      // A server that has no transactions may leave it out.
      const stableEnd = lastStable < 0 ? highWatermark : lastStable;
      if (version >= 5) reader.skip(8); // The log's start.
      const aborted = reader.structures(() => ({ producerId: reader.bigint(), firstOffset: reader.int64() }));
      if (version >= 11) reader.skip(4); // The preferred replica.
      return { topic, partition, errorCode, highWatermark, stableEnd, aborted, bytes: reader.bytes() };
    });
    // Before version 8 the broker has done the waiting.
    return { clientSideThrottleTime: version >= 8 ? throttleMs : 0, errorCode, partitions };
  },
};
