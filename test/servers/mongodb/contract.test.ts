import { mongoStore } from 'millrace/mongodb';
import { afterAll, beforeAll } from 'vitest';
import { storeLogContract } from '../../contracts/log.ts';
import { storeContract } from '../../contracts/store.ts';
import { mongoServer, uniqueDatabase, withMongo } from '../support/mongodb.ts';

const database = uniqueDatabase();
let server = null;

beforeAll(async () => {
  server = await mongoServer();
});

afterAll(async () => {
  await withMongo(server.url, (client) => client.db(database).dropDatabase());
  await server.stop();
});

const setup = () => () => mongoStore({ url: server.url, database });

storeContract('mongoStore', setup);
storeLogContract('mongoStore', setup);
