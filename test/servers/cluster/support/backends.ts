// A backend describes the store and the provider to a silo that reaches the store's server at a port of its own.
import { uniqueTopic } from '../../support/kafka.ts';
import { uniqueDatabase } from '../../support/mongodb.ts';

function onMongo(mongo, provider) {
  const database = uniqueDatabase();
  const store = (port) => ['mongodb', { url: `mongodb://127.0.0.1:${port}/?directConnection=true`, database }];
  return { storePort: mongo.port, describe: (port) => ({ store: store(port), provider }) };
}

export const mongoAlone = (mongo) => onMongo(mongo, ['store', { partitions: 6 }]);

export const kafkaAndMongo = ({ brokers }, mongo) =>
  onMongo(mongo, ['kafka', { brokers, topic: uniqueTopic(), partitions: 6 }]);
