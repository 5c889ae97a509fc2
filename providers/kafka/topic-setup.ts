import { MillraceError } from '../../core/errors.ts';
import { MAX_SHARED_BYTES } from './client/batcher.ts';
import { BRIEF_RETRY_MS, type Cluster, isMissingTopic } from './client/cluster.ts';
import { errorType, isTransient, isUnsupported, reasonOf } from './client/driver.ts';
import { METADATA, type Metadata } from './protocol/metadata.ts';

const TOPIC_RESOURCE = 2;
const KAFKA_DEFAULT_BATCH_BYTES = 1_048_588;

/** Brokers drop the connection on a request of 100 MiB, whatever the topic allows. */
const MAX_BATCH_BYTES = 64 * 2 ** 20;

/** Finds the topic, or creates it. A cluster that cannot be reached fails at once, with no retry. */
export async function findOrCreateTopic(cluster: Cluster): Promise<Metadata> {
  const { createTopic, timeoutMs } = cluster.settings;
  try {
    return await cluster.refresh();
  } catch (error) {
    if (errorType(error) === undefined) throw cluster.failure('reach', error);
    if (isMissingTopic(error)) {
      if (createTopic === false) throw cluster.failure('open', 'It does not exist, and createTopic is false');
      await create(cluster);
    }
  }
  // Brokers learn of a new topic one by one.
  return cluster.retry('open', timeoutMs, () => cluster.refresh());
}

async function create(cluster: Cluster): Promise<void> {
  const { topic, namespace, createTopic, partitions, replicationFactor = -1, timeoutMs } = cluster.settings;
  const configEntries = Object.entries(cluster.settings.topicConfig ?? {}).map(([name, value]) => ({
    name,
    value: String(value),
  }));
  try {
    const { brokers, controllerId } = await cluster.anyBroker((connection) => connection.send(METADATA, topic));
    const controller = brokers.get(controllerId);
    if (controller === undefined) throw new Error('The cluster has no controller');
    const request = {
      topics: [{ topic, numPartitions: partitions, replicationFactor, configEntries }],
      timeout: timeoutMs,
    };
    await cluster.broker(controller).pools.control.use(({ broker }) =>
      broker.createTopics(request).catch((error: unknown) => {
        // kafkajs wraps the broker's answer, which would then pass for a broken connection.
        throw error instanceof Error && 'errors' in error && Array.isArray(error.errors) ? error.errors[0] : error;
      }),
    );
  } catch (cause) {
    const type = errorType(cause);
    if (type === 'TOPIC_ALREADY_EXISTS') return;
    const invalid = (reason: string): MillraceError =>
      new MillraceError('INVALID_OPTION', `The Kafka topic "${topic}" cannot be created: ${reason}.`, { cause });
    if (type === 'INVALID_REPLICATION_FACTOR') throw invalid('there are fewer brokers than its replicationFactor');
    if (type === 'INVALID_CONFIG') {
      throw invalid(`the brokers refuse its topicConfig (${configEntries.map(({ name }) => name).join(', ')})`);
    }
    throw cluster.failure('create', cause);
  }
  if (namespace !== undefined && createTopic === undefined) {
    cluster.logger.warn(
      { topic },
      'A Kafka topic that others are meant to write did not exist, and was created empty. Check its name. Set createTopic to false to refuse a missing topic, or to true if this is intended.',
    );
  }
}

export interface TopicFacts {
  /** The topic's `max.message.bytes`, which limits a whole batch. */
  readonly maxBatchBytes: number;
  /** What a batch of several records is filled to. */
  readonly fullBatchBytes: number;
  readonly isCompacted: boolean;
}

export function readTopicFacts(cluster: Cluster): Promise<TopicFacts> {
  const { topic } = cluster.settings;
  const resources = [{ type: TOPIC_RESOURCE, name: topic, configNames: ['max.message.bytes', 'cleanup.policy'] }];
  return cluster.retry('read the settings of', BRIEF_RETRY_MS, async () => {
    let reason = 'The broker does not give it';
    const values = new Map<string, string | null>();
    try {
      const answer = await cluster.anyBroker(({ broker }) => broker.describeConfigs({ resources }));
      for (const entry of answer.resources[0]?.configEntries ?? []) values.set(entry.configName, entry.configValue);
    } catch (error) {
      const isRefused = isUnsupported(error) || (errorType(error) !== undefined && !isTransient(error));
      if (!isRefused) throw error;
      reason = reasonOf(error);
    }
    const isCompacted = /compact/i.test(values.get('cleanup.policy') ?? '');
    const limit = Math.min(Number(values.get('max.message.bytes')), MAX_BATCH_BYTES);
    if (limit > 0) return { maxBatchBytes: limit, fullBatchBytes: limit, isCompacted };
    cluster.logger.warn(
      { topic, reason },
      "The topic's max.message.bytes cannot be read, so Kafka's default is assumed.",
    );
    return { maxBatchBytes: KAFKA_DEFAULT_BATCH_BYTES, fullBatchBytes: MAX_SHARED_BYTES, isCompacted };
  });
}
