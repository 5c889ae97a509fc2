import { MillraceError } from '../../core/errors.ts';
import type { Logger } from '../../core/ports/logger.ts';
import { BRIEF_RETRY_MS, type Cluster, isMissingTopic } from './client/cluster.ts';
import { errorType, reasonOf } from './client/driver.ts';
import { METADATA, type Metadata } from './protocol/metadata.ts';

const TOPIC_RESOURCE = 2;
const KAFKA_DEFAULT_BATCH_BYTES = 1_048_588;

/** Brokers drop the connection on a request of 100 MiB, whatever the topic allows. */
const MAX_BATCH_BYTES = 64 * 2 ** 20;

/** Finds the topic, or creates it. A cluster that cannot be reached fails at once, with no retry. */
export async function findOrCreateTopic(cluster: Cluster): Promise<Metadata> {
  try {
    return await cluster.refresh();
  } catch (error) {
    if (errorType(error) === undefined) throw cluster.failure('reach', error);
    if (isMissingTopic(error)) await createTopic(cluster);
  }
  // Brokers learn of a new topic one by one.
  return cluster.retry('open', cluster.settings.timeoutMs, () => cluster.refresh());
}

async function createTopic(cluster: Cluster): Promise<void> {
  const { topic, partitions, replicationFactor = -1, timeoutMs } = cluster.settings;
  try {
    const { brokers, controllerId } = await cluster.anyBroker((connection) => connection.send(METADATA, topic));
    const controller = brokers.get(controllerId);
    if (controller === undefined) throw new Error('The cluster has no controller');
    const topics = [{ topic, numPartitions: partitions, replicationFactor }];
    await cluster.pool(controller, 'control').use(({ broker }) => broker.createTopics({ topics, timeout: timeoutMs }));
  } catch (error) {
    const reason = error instanceof Error && 'errors' in error && Array.isArray(error.errors) ? error.errors[0] : error;
    if (errorType(reason) === 'INVALID_REPLICATION_FACTOR') {
      const message = `The Kafka topic "${topic}" cannot be created: there are fewer brokers than its replicationFactor.`;
      throw new MillraceError('INVALID_OPTION', message, { cause: reason });
    }
    if (errorType(reason) !== 'TOPIC_ALREADY_EXISTS') throw cluster.failure('create', reason);
  }
}

/** The topic's `max.message.bytes`, which limits a whole batch. */
export function readBatchLimit(cluster: Cluster, logger: Logger): Promise<number> {
  const { topic } = cluster.settings;
  const resources = [{ type: TOPIC_RESOURCE, name: topic, configNames: ['max.message.bytes'] }];
  return cluster.retry('read the settings of', BRIEF_RETRY_MS, async () => {
    let reason = 'The broker does not give it';
    try {
      const answer = await cluster.anyBroker(({ broker }) => broker.describeConfigs({ resources }));
      const limit = Number(answer.resources[0]?.configEntries[0]?.configValue);
      if (limit > 0) return Math.min(limit, MAX_BATCH_BYTES);
    } catch (error) {
      if (errorType(error) !== 'TOPIC_AUTHORIZATION_FAILED') throw error;
      reason = reasonOf(error);
    }
    logger.warn({ topic, reason }, "The topic's max.message.bytes cannot be read, so Kafka's default is assumed.");
    return KAFKA_DEFAULT_BATCH_BYTES;
  });
}
