// Takes what a server holds into a fixture and puts it back, through the bare drivers.
import { QueueClient } from '@azure/storage-queue';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { azureQueueSender, azureQueueStreams } from 'millrace/azure-queue';
import { BSON } from 'mongodb';
import { withMongo } from '../servers/support/mongodb.ts';
import { everyValue, FOREVER, Money, PARTITIONS, Readings, Samples } from './app.ts';
import { until } from './history.ts';

/** Each collection's documents, in canonical Extended JSON, and its indexes. */
export function dumpMongo({ url, database }) {
  return withMongo(url, async (client) => {
    const dump = {};
    for (const collection of await client.db(database).collections()) {
      const documents = await collection.find({}, { promoteValues: false }).toArray();
      dump[collection.collectionName] = {
        indexes: (await collection.indexes()).filter(({ name }) => name !== '_id_'),
        documents: BSON.EJSON.serialize(documents, { relaxed: false }),
      };
    }
    return dump;
  });
}

export function loadMongo({ url, database }, dump) {
  return withMongo(url, async (client) => {
    for (const [name, { indexes, documents }] of Object.entries(dump)) {
      const collection = client.db(database).collection(name, { writeConcern: { w: 'majority' } });
      await collection.createIndexes(indexes);
      await collection.insertMany(BSON.EJSON.deserialize(documents, { relaxed: false }));
    }
  });
}

const kafka = (brokers) =>
  new Kafka({ brokers, logLevel: logLevel.NOTHING, retry: { retries: 12, maxRetryTime: 500 } });

async function connected(client, use) {
  await client.connect();
  try {
    return await use(client);
  } finally {
    await client.disconnect();
  }
}

/** A topic that keeps records however old they are. */
export function createLastingTopic({ brokers, topic }) {
  const topics = [{ topic, numPartitions: PARTITIONS, configEntries: [{ name: 'retention.ms', value: '-1' }] }];
  return connected(kafka(brokers).admin(), async (admin) => {
    await admin.createTopics({ topics, waitForLeaders: false });
    await until(async () => (await admin.listTopics()).includes(topic));
  });
}

/** The records of each partition, in order. */
export async function dumpKafka({ brokers, topic }) {
  const ends = await connected(kafka(brokers).admin(), (admin) => admin.fetchTopicOffsets(topic));
  const partitions = ends.map(() => []);
  await connected(kafka(brokers).consumer({ groupId: topic, maxWaitTimeInMs: 100 }), async (consumer) => {
    await consumer.subscribe({ topic, fromBeginning: true });
    await consumer.run({
      async eachMessage({ partition, message: { offset, timestamp, key, value, headers } }) {
        const texts = Object.fromEntries(Object.entries(headers).map(([name, text]) => [name, String(text)]));
        partitions[partition][offset] = { timestamp, key: String(key), value: String(value), headers: texts };
      },
    });
    await until(() => ends.every(({ partition, high }) => partitions[partition].length === Number(high)));
  });
  return partitions;
}

export async function loadKafka({ brokers, topic }, partitions) {
  await createLastingTopic({ brokers, topic });
  // An idempotent producer leaves no second copy if it has to try again, which would shift the offsets.
  const producer = kafka(brokers).producer({ createPartitioner: Partitioners.DefaultPartitioner, idempotent: true });
  await connected(producer, async () => {
    for (const [partition, records] of partitions.entries())
      if (records.length > 0) await producer.send({ topic, messages: records.map((each) => ({ ...each, partition })) });
  });
}

export const azureLog = ({ connectionString, queue }) =>
  azureQueueStreams({ connectionString, queues: [queue], partitions: PARTITIONS, retention: FOREVER });

/** Sends through a sender in each encoding, and takes the messages' text out of the queue. */
export async function azureEnvelopes({ connectionString, queue }) {
  const client = new QueueClient(connectionString, queue);
  const texts = [];
  const take = async () => {
    const { receivedMessageItems } = await client.receiveMessages({ numberOfMessages: 32, visibilityTimeout: 3600 });
    texts.push(...receivedMessageItems.map(({ messageText }) => messageText));
  };
  for (const encoding of ['base64', 'text']) {
    const sender = await azureQueueSender({ connectionString, queue, encoding, classes: { money: Money } });
    await sender.stream(Samples, encoding).next(everyValue(), { id: 'sample' }).then(take);
    await sender
      .stream(Readings, 'queued')
      .nextBatch([{ n: 1 }, { n: 2 }], { id: 'batch' })
      .then(take);
    await sender.close();
  }
  return texts;
}
