import { afterAll, beforeAll } from 'vitest';
import { kafkaServer } from '../../support/kafka.ts';
import { privateMongoServer } from '../../support/mongodb.ts';
import { kafkaAndMongo } from './backends.ts';

/** Starts the servers for one test file. Gives a function that makes a fresh backend on them. */
export function useKafkaAndMongo() {
  let kafka = null;
  let mongo = null;
  beforeAll(async () => {
    mongo = await privateMongoServer();
    kafka = await kafkaServer();
  });
  afterAll(() => Promise.all([kafka?.stop(), mongo?.stop()]));
  return () => kafkaAndMongo(kafka, mongo);
}
