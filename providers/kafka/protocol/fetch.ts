import type { Api, TopicName } from './wire.ts';

export interface FetchPosition {
  readonly partition: number;
  /** A broker that no longer leads the partition refuses an old epoch, rather than serve a stale copy. */
  readonly epoch: number;
  readonly from: number;
  readonly maxBytes: number;
}

interface FetchRequest {
  readonly topic: TopicName;
  readonly waitMs: number;
  readonly positions: readonly FetchPosition[];
}

export interface AbortedTransaction {
  readonly producerId: bigint;
  readonly firstOffset: number;
}

export interface Fetched {
  readonly partition: number;
  readonly errorCode: number;
  /** The end of what the replicas have. */
  readonly highWatermark: number;
  /** The end of what can be read, which is less while a transaction is open. */
  readonly stableEnd: number;
  readonly aborted: readonly AbortedTransaction[];
  /** Whole record batches, and perhaps the beginning of one more. */
  readonly bytes: Buffer;
}

interface FetchResponse {
  /** kafkajs holds back the connection's next request for this long. */
  readonly clientSideThrottleTime: number;
  readonly errorCode: number;
  readonly partitions: readonly Fetched[];
}

/** For all partitions of one answer. A broker passes this, and each partition's limit, to send one whole batch. */
const MAX_ANSWER_BYTES = 8 * 2 ** 20;
const READ_COMMITTED = 1;

/** kafkajs's own version loses the offsets of batches that compaction emptied, and decodes all that it fetches. */
export const FETCH: Api<FetchRequest, FetchResponse> = {
  name: 'Fetch',
  key: 1,
  plainVersion: 11,
  compactVersion: 13,
  allowsCompact: ({ topic }) => topic.id !== undefined,

  write(writer, { topic, waitMs, positions }) {
    writer.int(4, -1); // Not a replica.
    writer.int(4, waitMs).int(4, 1).int(4, MAX_ANSWER_BYTES).int(1, READ_COMMITTED);
    writer.int(4, 0).int(4, -1); // No fetch session.
    writer.length(1).topic(topic).length(positions.length);
    for (const { partition, epoch, from, maxBytes } of positions) {
      writer.int(4, partition).int(4, epoch).int64(from);
      if (writer.compact) writer.int(4, -1); // The last fetched epoch, and the log's start, are for replicas.
      writer.int64(-1).int(4, maxBytes).tags();
    }
    writer.tags().length(0).string('').tags(); // No forgotten topics, and no rack.
  },

  read(reader) {
    const clientSideThrottleTime = reader.int(4);
    const errorCode = reader.int(2);
    reader.skip(4); // The session.
    const topics = reader.structures(() => {
      reader.skipTopic();
      return reader.structures(() => {
        const [partition, errorCode] = [reader.int(4), reader.int(2)];
        const [highWatermark, stableEnd] = [reader.int64(), reader.int64()];
        reader.skip(8); // The log's start.
        const aborted = reader.structures(() => ({ producerId: reader.bigint(), firstOffset: reader.int64() }));
        reader.skip(4); // The preferred replica.
        return { partition, errorCode, highWatermark, stableEnd, aborted, bytes: reader.bytes() };
      });
    });
    return { clientSideThrottleTime, errorCode, partitions: topics.flat() };
  },
};
