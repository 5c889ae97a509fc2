import type { Api, TopicName } from './wire.ts';

interface ProduceRequest {
  readonly topic: TopicName;
  readonly partition: number;
  readonly batch: Buffer;
  readonly timeoutMs: number;
}

interface ProduceResponse {
  /** kafkajs holds back the connection's next request for this long. */
  readonly clientSideThrottleTime: number;
  readonly errorCode: number;
  readonly baseOffset: number;
}

const ALL_REPLICAS = -1;

/** One batch to one partition. It arrives encoded, so that a retry sends the very same bytes. */
export const PRODUCE: Api<ProduceRequest, ProduceResponse> = {
  name: 'Produce',
  key: 0,
  plainVersion: 7,
  compactVersion: 13,
  allowsCompact: ({ topic }) => topic.id !== undefined,

  write(writer, { topic, partition, batch, timeoutMs }) {
    writer.length(-1, 2); // No transaction.
    writer.int(2, ALL_REPLICAS).int(4, timeoutMs);
    writer.length(1).topic(topic);
    writer.length(1).int(4, partition).length(batch.length).raw(batch);
    writer.tags().tags().tags();
  },

  read(reader) {
    const topics = reader.structures(() => {
      reader.skipTopic();
      return reader.structures(() => {
        reader.skip(4); // The partition.
        const result = { errorCode: reader.int(2), baseOffset: reader.int64() };
        reader.skip(16); // The append time and the log's start.
        if (reader.compact) {
          reader.structures(() => [reader.int(4), reader.string()]); // Errors by record.
          reader.string(); // The error's message.
        }
        return result;
      });
    });
    const result = topics[0]?.[0];
    if (result === undefined) throw new Error('The broker said nothing about the partition');
    return { ...result, clientSideThrottleTime: reader.int(4) };
  },
};
