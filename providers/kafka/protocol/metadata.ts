import type { Address } from '../options.ts';
import { type Api, UUID_BYTES } from './wire.ts';

export interface Metadata {
  readonly brokers: ReadonlyMap<number, Address>;
  readonly clusterId: string;
  readonly controllerId: number;
  readonly errorCode: number;
  readonly topicId: Buffer | undefined;
  /** A leader or an epoch that the broker does not know is -1. */
  readonly partitions: ReadonlyMap<number, { readonly leader: number; readonly epoch: number }>;
}

const NO_ID = Buffer.alloc(UUID_BYTES);

/** kafkajs's own version has no topic id or leader epoch, and fails as a whole while one partition has no leader. */
export const METADATA: Api<string, Metadata> = {
  name: 'Metadata',
  key: 3,
  plainVersions: [4, 7],
  compactVersion: () => 10,

  write(writer, topic) {
    writer.length(1);
    if (writer.compact) writer.raw(NO_ID);
    writer.string(topic).tags();
    writer.int(1, 0); // Never create the topic by asking about it.
    if (writer.compact) writer.int(1, 0).int(1, 0).tags(); // Leave out the authorized operations.
  },

  read(reader) {
    reader.skip(4); // The throttle time.
    const brokers = reader.structures(() => {
      const broker = [reader.int(4), { host: reader.string(), port: reader.int(4) }] as const;
      reader.string(); // The rack.
      return broker;
    });
    const clusterId = reader.string();
    const controllerId = reader.int(4);
    const [topic] = reader.structures(() => {
      const errorCode = reader.int(2);
      reader.string(); // The name.
      const id = reader.compact ? Buffer.from(reader.raw(UUID_BYTES)) : NO_ID;
      reader.skip(1); // Whether it is internal.
      const partitions = reader.structures(() => {
        reader.skip(2); // An error here shows as a leader of -1.
        const [partition, leader] = [reader.int(4), reader.int(4)];
        const epoch = reader.version >= 7 ? reader.int(4) : -1;
        // All, in-sync and offline replicas.
        for (let lists = reader.version >= 5 ? 3 : 2; lists > 0; lists--) reader.list(() => reader.skip(4));
        return [partition, { leader, epoch }] as const;
      });
      if (reader.compact) reader.skip(4); // The authorized operations.
      return { errorCode, topicId: id.equals(NO_ID) ? undefined : id, partitions: new Map(partitions) };
    });
    if (topic === undefined) throw new Error('The broker said nothing about the topic');
    return { brokers: new Map(brokers), clusterId, controllerId, ...topic };
  },
};
