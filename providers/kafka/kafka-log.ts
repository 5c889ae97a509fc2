import { MillraceError } from '../../core/errors.ts';
import type { Log, LogBounds, LogInfo, LogPage, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import type { ProviderContext } from '../../core/ports/provider.ts';
import type { Brokers } from './client/brokers.ts';
import { BRIEF_RETRY_MS, Cluster } from './client/cluster.ts';
import { driver } from './client/driver.ts';
import { ConsumerGroup } from './consumer-group.ts';
import { GroupStart } from './group-start.ts';
import { Offsets } from './offsets.ts';
import type { Settings } from './options.ts';
import { ProgressMirror } from './progress-mirror.ts';
import { compressor } from './protocol/compression.ts';
import type { Metadata } from './protocol/metadata.ts';
import { ENTRY_OVERHEAD_BYTES } from './record-format.ts';
import { TopicReader } from './topic-reader.ts';
import { findOrCreateTopic, readTopicFacts } from './topic-setup.ts';
import { TopicWriter } from './topic-writer.ts';

/** Sixteen bytes in base64url. */
const ID_LENGTH = 22;

const COMPACTION_RISK = 'Kafka keeps only the last event of each key, whether or not the others have been handled';

interface Parts {
  readonly offsets: Offsets;
  readonly reader: TopicReader;
  readonly writer: TopicWriter;
  readonly progress: ProgressMirror | undefined;
  readonly start: GroupStart | undefined;
}

/** A topic goes by its id, or by its cluster and name where the brokers give none. Only the second form has a dot. */
function infoOf({ topic, namespace }: Settings, metadata: Metadata, maxBatchBytes: number): LogInfo {
  const { topicId, clusterId, partitions } = metadata;
  const byName = `${clusterId}.${topic}`;
  const info = {
    incarnation: topicId?.toString('base64url') ?? byName,
    partitions: partitions.size,
    maxEntryBytes: Math.max(0, maxBatchBytes - ENTRY_OVERHEAD_BYTES),
    spansPartitions: namespace !== undefined,
  };
  const continues = (earlier: string): boolean =>
    topicId === undefined ? !earlier.includes('.') && earlier.length === ID_LENGTH : earlier === byName;
  // Like a class's method it is not enumerable, so two openings of one topic compare equal.
  return Object.defineProperty(info, 'continues', { value: continues });
}

/** The Log port on one Kafka topic. */
export class KafkaLog implements Log {
  readonly #context: ProviderContext;
  readonly #cluster: Cluster;
  #parts: Parts | undefined;
  #warnsOfCompaction = false;

  constructor(settings: Settings, brokers: Brokers, context: ProviderContext) {
    this.#context = context;
    this.#cluster = new Cluster(settings, brokers, context.logger);
  }

  async open(): Promise<LogInfo> {
    const cluster = this.#cluster;
    const { serviceId, name } = this.#context;
    const { topic, compression, allowCompaction, fromGroup } = cluster.settings;
    const { groupId = `millrace.${serviceId}.${name}` } = cluster.settings;
    try {
      driver();
      await compressor(compression);
      const metadata = await findOrCreateTopic(cluster);
      const { maxBatchBytes, fullBatchBytes, isCompacted } = await readTopicFacts(cluster);
      if (isCompacted && allowCompaction === false) {
        const message = `The Kafka topic "${topic}" is compacted, and allowCompaction is false: ${COMPACTION_RISK}.`;
        throw new MillraceError('INVALID_OPTION', message);
      }
      this.#warnsOfCompaction = isCompacted && allowCompaction === undefined;
      const offsets = new Offsets(cluster);
      this.#parts = {
        offsets,
        reader: new TopicReader(cluster, offsets, maxBatchBytes),
        writer: new TopicWriter(cluster, offsets, fullBatchBytes),
        progress: groupId === false ? undefined : new ProgressMirror(cluster, new ConsumerGroup(cluster, groupId)),
        start:
          fromGroup === undefined
            ? undefined
            : new GroupStart(cluster, offsets, new ConsumerGroup(cluster, fromGroup), this.#context),
      };
      return infoOf(cluster.settings, metadata, maxBatchBytes);
    } catch (error) {
      cluster.close();
      throw error;
    }
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const { writer } = this.#opened();
    if (this.#warnsOfCompaction) {
      this.#warnsOfCompaction = false;
      this.#context.logger.warn(
        { topic: this.#cluster.topic.name },
        `Events are being published to a compacted topic, and can be lost: ${COMPACTION_RISK}. Set its cleanup.policy to delete, or set allowCompaction.`,
      );
    }
    return writer.append(partition, entries);
  }

  async read(partition: number, request: ReadRequest): Promise<LogPage> {
    return this.#opened().reader.read(partition, request);
  }

  async bounds(partition: number): Promise<LogBounds> {
    return this.#opened().offsets.bounds(partition);
  }

  async offsetAt(partition: number, timestamp: number): Promise<number> {
    return this.#opened().offsets.offsetAt(partition, timestamp);
  }

  async endOfEpoch(partition: number, epoch: number): Promise<number | undefined> {
    return this.#opened().offsets.endOfEpoch(partition, epoch);
  }

  async firstOffset(partition: number): Promise<number | undefined> {
    return this.#opened().start?.offsetIn(partition);
  }

  async countPartitions(): Promise<number> {
    const metadata = await this.#cluster.retry('describe', BRIEF_RETRY_MS, () => this.#cluster.refresh());
    return metadata.partitions.size;
  }

  async reportProgress(partition: number, offset: number): Promise<void> {
    const { start, progress } = this.#opened();
    const { groupId, fromGroup } = this.#cluster.settings;
    // With nothing subscribed, progress is the topic's end, and the first subscription would begin there.
    if (start !== undefined && !(await start.isTakenOver()) && groupId === fromGroup) return;
    await progress?.report(partition, offset);
  }

  async close(): Promise<void> {
    this.#parts = undefined;
    this.#cluster.close();
  }

  #opened(): Parts {
    if (this.#parts !== undefined) return this.#parts;
    throw new MillraceError('LOG_UNAVAILABLE', `The log of the Kafka topic "${this.#cluster.topic.name}" is not open.`);
  }
}
