import { createRequire } from 'node:module';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { kafkaStreams } from 'millrace/kafka';
import { afterAll, beforeAll, expect, onTestFinished, vi } from 'vitest';
import { Brokers } from '../../../providers/kafka/client/brokers.ts';
import { Cluster } from '../../../providers/kafka/client/cluster.ts';
import { Connection } from '../../../providers/kafka/client/connection.ts';
import { brokerError } from '../../../providers/kafka/client/driver.ts';
import { settingsOf } from '../../../providers/kafka/options.ts';
import { sealBatch } from '../../../providers/kafka/protocol/batch.ts';
import { packRecords } from '../../../providers/kafka/protocol/record.ts';
import { recordingLogger } from '../../support/scratch.ts';
import { kafkaServer, uniqueTopic } from '../support/kafka.ts';

/** A server for all of a file's tests. Its `brokers` are there once they run. */
export function useKafka(start = kafkaServer) {
  const server = { brokers: [], stop: async () => {} };
  beforeAll(async () => {
    Object.assign(server, await start());
  });
  afterAll(() => server.stop());
  return server;
}

const client = (brokers) =>
  new Kafka({ brokers, logLevel: logLevel.NOTHING, retry: { retries: 12, maxRetryTime: 500 } });

export async function withAdmin(brokers, work) {
  const admin = client(brokers).admin();
  await admin.connect();
  try {
    return await work(admin);
  } finally {
    await admin.disconnect();
  }
}

export async function createTopic(brokers, { topic = uniqueTopic(), partitions = 1, config = {} } = {}) {
  const configEntries = Object.entries(config).map(([name, value]) => ({ name, value: String(value) }));
  await withAdmin(brokers, async (admin) => {
    await admin.createTopics({ topics: [{ topic, numPartitions: partitions, configEntries }], waitForLeaders: false });
    await expect.poll(() => admin.listTopics()).toContain(topic);
    // If one leader is not ready, a kafkajs producer sends again to those that were.
    await expect.poll(() => admin.fetchTopicOffsets(topic)).toHaveLength(partitions);
  });
  return topic;
}

export function deleteTopic(brokers, topic) {
  return withAdmin(brokers, async (admin) => {
    await admin.deleteTopics({ topics: [topic] });
    await expect.poll(() => admin.listTopics()).not.toContain(topic);
  });
}

export function trimTopic(brokers, topic, partition, before) {
  return withAdmin(brokers, async (admin) => {
    // kafkajs finds the leaders only as a side effect of this.
    await admin.fetchTopicOffsets(topic);
    await admin.deleteTopicRecords({ topic, partitions: [{ partition, offset: `${before}` }] });
  });
}

/** A plain kafkajs producer, for records that Kafka's console producer cannot write. */
export async function foreignProducer(brokers, options = {}) {
  const producer = client(brokers).producer({ createPartitioner: Partitioners.DefaultPartitioner, ...options });
  await producer.connect();
  onTestFinished(() => producer.disconnect());
  return producer;
}

/** A kafkajs consumer joins the group, commits an offset for each partition, and leaves. */
export async function commitAsConsumer(brokers, groupId, topic, offsets) {
  const consumer = client(brokers).consumer({ groupId, maxWaitTimeInMs: 20 });
  // On a new broker the first join fails, and kafkajs drops commits until it is running again.
  const running = new Promise((resolve) => consumer.on(consumer.events.FETCH_START, resolve));
  try {
    await consumer.subscribe({ topic });
    await consumer.run({ autoCommit: false, eachMessage: async () => {} });
    await running;
    await consumer.commitOffsets(offsets.map((offset, partition) => ({ topic, partition, offset: `${offset}` })));
  } finally {
    await consumer.disconnect();
  }
}

export function createLog(options, logger = recordingLogger()) {
  return kafkaStreams(options).createLog({ name: 'default', serviceId: 'test', logger });
}

/** An open log, on a new topic of one partition unless the options say otherwise. */
export async function openLog(brokers, options = {}) {
  const { topic = uniqueTopic() } = options;
  const logger = recordingLogger();
  const log = createLog({ brokers, partitions: 1, ...options, topic }, logger);
  onTestFinished(() => log.close());
  return { log, logger, topic, info: await log.open() };
}

export const warnings = (logger) =>
  logger.lines.filter(({ level }) => level !== 'info').map((line) => JSON.stringify(line));

/** Passes each of the provider's own requests through `around(name, request, send, connection)`. */
export function intercept(around) {
  const { send } = Connection.prototype;
  const spy = vi.spyOn(Connection.prototype, 'send').mockImplementation(function (api, request) {
    return around(api.name, request, () => send.call(this, api, request), this);
  });
  onTestFinished(() => spy.mockRestore());
}

/** What a broker would answer if every batch of a Produce request met this error. */
export const refusing = ({ batches }, errorCode) => ({
  partitions: batches.map(({ topic, partition }) => ({ topic: topic.name, partition, errorCode })),
});

/** New connections are offered no more than these versions, by request key, or none for `null`. Gives the undoing. */
export function offerVersions(newest) {
  const { prototype } = createRequire(import.meta.url)('kafkajs/src/broker/index.js');
  const { apiVersions } = prototype;
  const spy = vi.spyOn(prototype, 'apiVersions').mockImplementation(async function () {
    const versions = await apiVersions.call(this);
    for (const [key, maxVersion] of Object.entries(newest)) {
      versions[key] = maxVersion === null ? undefined : { ...versions[key], maxVersion };
    }
    return versions;
  });
  onTestFinished(() => spy.mockRestore());
  return () => spy.mockRestore();
}

/** Waits at the end of a partition, as a silo does, until there are entries. */
export async function nextEntries(log, partition, from) {
  for (let at = from; ; ) {
    const { entries, next } = await log.read(partition, { from: at, wait: true });
    if (entries.length > 0) return entries;
    at = next;
  }
}

export const range = (length) => Array.from({ length }, (_, n) => n);

/** Writes `{ value, headers: [[name, text]] }` records as one batch to partition 0, whatever they expand to. */
export async function produceBatch(brokers, topic, compression, records) {
  const whole = records.map(({ key = '', value, headers = [] }) => ({
    key,
    value: Buffer.isBuffer(value) ? value : Buffer.from(value),
    headers: headers.map(([name, text]) => [Buffer.from(name), text]),
  }));
  const { bytes, count } = packRecords(whole, 0, Number.POSITIVE_INFINITY);
  const batch = await sealBatch(bytes, count, { id: -1n, epoch: -1, sequence: -1 }, compression);
  const settings = settingsOf({ brokers, topic });
  const cluster = new Cluster(settings, new Brokers(settings), recordingLogger());
  onTestFinished(() => cluster.close());
  await cluster.retry('write to', 30_000, async () => {
    const append = { topic: cluster.topic, partition: 0, batch, onSend: () => {} };
    const { errorCode } = await cluster.leader(0).broker.appends.ask(append);
    if (errorCode !== 0) throw brokerError(errorCode);
  });
}
