import { type Answer, type Answers, type Api, haveIds, type Question } from './wire.ts';

export interface PartitionBatch extends Question {
  /** It arrives encoded, so that a retry sends the very same bytes. */
  readonly batch: Buffer;
}

interface ProduceRequest {
  readonly batches: readonly PartitionBatch[];
  readonly timeoutMs: number;
}

export interface Produced extends Answer {
  readonly baseOffset: number;
}

const ALL_REPLICAS = -1;

export const PRODUCE: Api<ProduceRequest, Answers<Produced>> = {
  name: 'Produce',
  key: 0,
  plainVersions: [3, 7],
  compactVersion: ({ batches }) => (haveIds(batches) ? 13 : undefined),

  write(writer, { batches, timeoutMs }) {
    writer.length(-1, 2); // No transaction.
    writer.int(2, ALL_REPLICAS).int(4, timeoutMs);
    writer.byTopic(batches, ({ batch }) => writer.length(batch.length).raw(batch)).tags();
  },

  read(reader) {
    const partitions = reader.byTopic((topic) => {
      const produced = { topic, partition: reader.int(4), errorCode: reader.int(2), baseOffset: reader.int64() };
      reader.skip(reader.version >= 5 ? 16 : 8); // The append time, and the log's start.
      if (reader.compact) {
        reader.structures(() => [reader.int(4), reader.string()]); // Errors by record.
        reader.string(); // The error's message.
      }
      return produced;
    });
    // Before version 6 the broker has done the waiting.
    return { partitions, clientSideThrottleTime: reader.version >= 6 ? reader.int(4) : 0 };
  },
};
