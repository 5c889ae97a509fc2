import { MillraceError } from '../../core/errors.ts';
import type { Log, LogBounds, LogInfo, LogPage, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import type { ProviderContext } from '../../core/ports/provider.ts';
import { BRIEF_RETRY_MS, Cluster } from './client/cluster.ts';
import { driver } from './client/driver.ts';
import { Offsets } from './offsets.ts';
import type { Settings } from './options.ts';
import { ProgressMirror } from './progress-mirror.ts';
import { compressor } from './protocol/compression.ts';
import { ENTRY_OVERHEAD_BYTES } from './record-format.ts';
import { TopicReader } from './topic-reader.ts';
import { findOrCreateTopic, readBatchLimit } from './topic-setup.ts';
import { TopicWriter } from './topic-writer.ts';

interface Parts {
  readonly offsets: Offsets;
  readonly reader: TopicReader;
  readonly writer: TopicWriter;
  readonly progress: ProgressMirror | undefined;
}

/** The Log port on one Kafka topic. */
export class KafkaLog implements Log {
  readonly #context: ProviderContext;
  readonly #cluster: Cluster;
  #parts: Parts | undefined;

  constructor(settings: Settings, context: ProviderContext) {
    this.#context = context;
    this.#cluster = new Cluster(settings);
  }

  async open(): Promise<LogInfo> {
    const cluster = this.#cluster;
    const { serviceId, name, logger } = this.#context;
    const { topic, namespace, compression, groupId = `millrace.${serviceId}.${name}` } = cluster.settings;
    try {
      driver();
      await compressor(compression);
      const { topicId, clusterId, partitions } = await findOrCreateTopic(cluster);
      const maxBatchBytes = await readBatchLimit(cluster, logger);
      const offsets = new Offsets(cluster);
      this.#parts = {
        offsets,
        reader: new TopicReader(cluster, offsets, maxBatchBytes),
        writer: new TopicWriter(cluster, offsets, maxBatchBytes),
        progress: groupId === false ? undefined : new ProgressMirror(cluster, groupId),
      };
      return {
        incarnation: topicId?.toString('base64url') ?? `${clusterId}.${topic}`,
        partitions: partitions.size,
        maxEntryBytes: Math.max(0, maxBatchBytes - ENTRY_OVERHEAD_BYTES),
        spansPartitions: namespace !== undefined,
      };
    } catch (error) {
      cluster.close();
      throw error;
    }
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    return this.#opened().writer.append(partition, entries);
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

  async countPartitions(): Promise<number> {
    const metadata = await this.#cluster.retry('describe', BRIEF_RETRY_MS, () => this.#cluster.refresh());
    return metadata.partitions.size;
  }

  async reportProgress(partition: number, offset: number): Promise<void> {
    await this.#opened().progress?.report(partition, offset);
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
