import { afterAll, beforeAll } from 'vitest';
import { crashSuite } from '../../contracts/crashes.ts';
import { mongoServer, uniqueDatabase } from '../support/mongodb.ts';

let mongo = null;
beforeAll(async () => {
  mongo = await mongoServer();
});
afterAll(() => mongo?.stop());

crashSuite('MongoDB', () => ({
  store: ['mongodb', { url: mongo.url, database: uniqueDatabase() }],
  provider: ['store', { partitions: 2 }],
}));
