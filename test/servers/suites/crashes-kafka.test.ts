import { afterAll, beforeAll } from 'vitest';
import { crashSuite } from '../../contracts/crashes.ts';
import { kafkaServer, uniqueTopic } from '../support/kafka.ts';
import { mongoServer, uniqueDatabase } from '../support/mongodb.ts';

let kafka = null;
let mongo = null;
beforeAll(async () => {
  mongo = await mongoServer();
  kafka = await kafkaServer();
});
afterAll(() => Promise.all([kafka?.stop(), mongo?.stop()]));

crashSuite('Kafka and MongoDB', () => ({
  store: ['mongodb', { url: mongo.url, database: uniqueDatabase() }],
  provider: ['kafka', { brokers: kafka.brokers, topic: uniqueTopic(), partitions: 2 }],
}));
