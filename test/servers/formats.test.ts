// What earlier releases left on real servers. test/formats has the fixtures, and the history behind them.
import { QueueClient } from '@azure/storage-queue';
import { kafkaStreams } from 'millrace/kafka';
import { mongoStore } from 'millrace/mongodb';
import { describe, expect, onTestFinished, test } from 'vitest';
import { everyValue, Samples } from '../formats/app.ts';
import { carryOn, itemsOf } from '../formats/carry-on.ts';
import { fixture, releases, storeLog, unpackStore } from '../formats/files.ts';
import { azureEnvelopes, azureLog, loadKafka, loadMongo } from '../formats/servers.ts';
import { openLog, useKafka as useServer } from './kafka/support.ts';
import { azuriteServer, uniqueQueue } from './support/azurite.ts';
import { kafkaServer, kafkaTool, uniqueTopic } from './support/kafka.ts';
import { mongoServer, uniqueDatabase, withMongo } from './support/mongodb.ts';

describe('MongoDB', () => {
  const server = useServer(mongoServer);

  describe.each(releases())('documents of %s', (release) => {
    carryOn(async (defer) => {
      const { tokens, collections } = fixture(release, 'mongodb');
      const where = { url: server.url, database: uniqueDatabase() };
      defer(() => withMongo(where.url, (client) => client.db(where.database).dropDatabase()));
      await loadMongo(where, collections);
      return { tokens, store: mongoStore(where), provider: storeLog() };
    });
  });
});

describe('Kafka', () => {
  const server = useServer(kafkaServer);

  /** A broker gives each new topic an id of its own, so the copy has to be told the original's. */
  function asIncarnation(provider, incarnation) {
    const createLog = (context) => {
      const log = provider.createLog(context);
      const open = log.open.bind(log);
      return Object.assign(log, { open: async () => ({ ...(await open()), incarnation }) });
    };
    return { ...provider, createLog };
  }

  test("a log's incarnation is its topic's id, as Kafka's tools print it", async () => {
    const { topic, info } = await openLog(server.brokers);
    const described = await kafkaTool('TopicCommand', server.brokers, ['--describe', '--topic', topic]);
    expect(info.incarnation).toBe(/TopicId: (\S+)/.exec(described)[1]);
  });

  describe.each(releases())('records of %s', (release) => {
    carryOn(async (defer) => {
      const { tokens, dataDir, incarnation, partitions } = fixture(release, 'kafka');
      const where = { brokers: server.brokers, topic: uniqueTopic() };
      await loadKafka(where, partitions);
      return { tokens, store: unpackStore(dataDir, defer), provider: asIncarnation(kafkaStreams(where), incarnation) };
    });
  });
});

describe('Azure Queue', () => {
  const server = useServer(azuriteServer);

  async function newQueue(defer) {
    const where = { connectionString: server.connectionString, queue: uniqueQueue() };
    const client = new QueueClient(where.connectionString, where.queue);
    await client.create();
    defer(() => client.delete());
    return { where, client };
  }

  describe.each(releases())('a log and messages of %s', (release) => {
    const { tokens, dataDir, messages } = fixture(release, 'azure-queue');
    const running = carryOn(async (defer) => {
      const { where, client } = await newQueue(defer);
      for (const text of messages) await client.sendMessage(text);
      return { tokens, store: unpackStore(dataDir, defer), provider: azureLog(where) };
    });

    test('the envelopes that were waiting arrive, and one that was sent twice counts once', async () => {
      for (const key of ['base64', 'text'])
        expect(await itemsOf(running.silo, Samples, key, { from: 'earliest' })).toStrictEqual([everyValue()]);
      expect(await running.silo.grain('meter', 'queued').seen()).toEqual(['implicit 1', 'implicit 2']);
    });

    test("today's sender writes the same envelopes, so that release's silos can read them", async () => {
      expect(await azureEnvelopes((await newQueue(onTestFinished)).where)).toEqual(messages);
    });
  });
});
