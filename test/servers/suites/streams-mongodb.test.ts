import { randomUUID } from 'node:crypto';
import { storeStreams } from 'millrace';
import { mongoStore } from 'millrace/mongodb';
import { afterAll } from 'vitest';
import { streamSuite } from '../../contracts/streams.ts';
import { mongoServer, uniqueDatabase } from '../support/mongodb.ts';

const [mongo, database] = [await mongoServer(), uniqueDatabase()];
afterAll(() => mongo.stop());

const setup = () => ({
  serviceId: randomUUID(),
  store: () => mongoStore({ url: mongo.url, database }),
  provider: (options) => storeStreams({ ...options, partitions: 2 }),
});

streamSuite('MongoDB', setup, { crowd: 1500 });
