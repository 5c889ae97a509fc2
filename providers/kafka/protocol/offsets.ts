// The requests for a partition's offsets. kafkajs's own fail as a whole when one partition does, and know no epochs.
import type { Answer, Answers, Api, Question } from './wire.ts';

export interface OffsetQuestion extends Question {
  /** The leader's epoch as we know it. A broker refuses any other, so its answer belongs to this one. */
  readonly epoch: number;
  /** A time for ListOffsets, and an earlier epoch for OffsetForLeaderEpoch. */
  readonly at: number;
}

export interface OffsetAnswer extends Answer {
  /** It is -1 if there is none. */
  readonly offset: number;
}

interface ListRequest {
  /** The end stops at the first open transaction. */
  readonly committed: boolean;
  readonly questions: readonly OffsetQuestion[];
}

export const LIST_OFFSETS: Api<ListRequest, Answers<OffsetAnswer>> = {
  name: 'ListOffsets',
  key: 2,
  plainVersions: [2, 5],

  write(writer, { committed, questions }) {
    writer.int(4, -1).int(1, committed ? 1 : 0); // Not a replica.
    writer.byTopic(questions, ({ epoch, at }) => {
      if (writer.version >= 4) writer.int(4, epoch);
      writer.int64(at);
    });
  },

  read(reader) {
    const throttleMs = reader.int(4);
    const partitions = reader.byTopic((topic) => {
      const [partition, errorCode] = [reader.int(4), reader.int(2)];
      reader.skip(8); // The record's time.
      const offset = reader.int64();
      if (reader.version >= 4) reader.skip(4); // The record's epoch.
      return { topic, partition, errorCode, offset };
    });
    return { clientSideThrottleTime: reader.version >= 3 ? throttleMs : 0, partitions };
  },
};

export const END_OF_EPOCH: Api<readonly OffsetQuestion[], Answers<OffsetAnswer>> = {
  name: 'OffsetForLeaderEpoch',
  key: 23,
  plainVersions: [2, 3],

  write(writer, questions) {
    if (writer.version >= 3) writer.int(4, -1); // Not a replica.
    writer.byTopic(questions, ({ epoch, at }) => writer.int(4, epoch).int(4, at));
  },

  read(reader) {
    const clientSideThrottleTime = reader.int(4);
    const partitions = reader.byTopic((topic) => {
      const [errorCode, partition] = [reader.int(2), reader.int(4)];
      reader.skip(4); // The newest epoch that is not after the one asked about.
      return { topic, partition, errorCode, offset: reader.int64() };
    });
    return { clientSideThrottleTime, partitions };
  },
};
