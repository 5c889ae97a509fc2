import { randomUUID } from 'node:crypto';
import { kafkaStreams } from 'millrace/kafka';
import { mongoStore } from 'millrace/mongodb';
import { afterAll, beforeAll } from 'vitest';
import { streamSuite } from '../../contracts/streams.ts';
import { trimTopic, useKafka } from '../kafka/support.ts';
import { uniqueTopic } from '../support/kafka.ts';
import { mongoServer, uniqueDatabase } from '../support/mongodb.ts';

const [kafka, mongo, database] = [useKafka(), {}, uniqueDatabase()];
beforeAll(async () => void Object.assign(mongo, await mongoServer()));
afterAll(() => mongo.stop?.());

function setup() {
  const [{ brokers }, topic] = [kafka, uniqueTopic()];
  return {
    serviceId: randomUUID(),
    store: () => mongoStore({ url: mongo.url, database }),
    provider: (options) => kafkaStreams({ ...options, brokers, topic, partitions: 2 }),
    async dropHistory(silo) {
      const { partitions } = (await silo.status()).providers.default;
      for (const { partition, end } of partitions) await trimTopic(brokers, topic, partition, end);
    },
  };
}

streamSuite('Kafka with MongoDB', setup, { crowd: 1500 });
