// Runs the application on each provider, and keeps what that leaves behind.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { embeddedStore } from 'millrace';
import { kafkaStreams } from 'millrace/kafka';
import { mongoStore } from 'millrace/mongodb';
import { privateAzuriteServer } from '../servers/support/azurite.ts';
import { startKafka } from '../servers/support/kafka.ts';
import { privateMongoServer } from '../servers/support/mongodb.ts';
import { WRITTEN_AT } from './app.ts';
import { packDirectory, storeLog, tempDir } from './files.ts';
import { writeHistory } from './history.ts';
import { azureEnvelopes, azureLog, createLastingTopic, dumpKafka, dumpMongo } from './servers.ts';
import { recordClient, recordPeer } from './wire.ts';

/** Enough events for the embedded log to write two levels of its stream index. */
const INDEXED_EVENTS = 8500;

async function onEmbedded(defer, provider, noise) {
  const dataDir = tempDir(defer);
  const notes = await writeHistory({ store: () => embeddedStore({ dataDir }), provider, noise });
  return { ...notes, dataDir: packDirectory(dataDir) };
}

async function started(start, defer) {
  const server = await start();
  defer(() => server.stop());
  return server;
}

const writers = {
  embedded: (defer) => onEmbedded(defer, storeLog, INDEXED_EVENTS),

  wire: async (defer, { embedded }) => ({
    client: await recordClient(embedded, defer),
    peer: await recordPeer(embedded, defer),
  }),

  async mongodb(defer) {
    const where = { url: (await started(privateMongoServer, defer)).url, database: 'fixture' };
    const notes = await writeHistory({ store: () => mongoStore(where), provider: storeLog });
    return { ...notes, collections: await dumpMongo(where) };
  },

  async kafka(defer) {
    const where = { brokers: (await started(startKafka, defer)).brokers, topic: 'fixture' };
    await createLastingTopic(where);
    const notes = await onEmbedded(defer, () => kafkaStreams(where));
    const log = kafkaStreams(where).createLog({ name: 'default', serviceId: 'frozen', logger: console });
    const { incarnation } = await log.open().finally(() => log.close());
    return { ...notes, incarnation, partitions: await dumpKafka(where) };
  },

  async 'azure-queue'(defer) {
    const { connectionString } = await started(privateAzuriteServer, defer);
    const where = { connectionString, queue: 'fixture' };
    return { ...(await onEmbedded(defer, () => azureLog(where))), messages: await azureEnvelopes(where) };
  },
};

export async function writeFixtures(dir) {
  // Stacks would name the writer's folders.
  Error.stackTraceLimit = 0;
  // Events that are years old from the start show at once whatever would expire them.
  const [now, began] = [Date.now, Date.now()];
  Date.now = () => WRITTEN_AT + now() - began;

  const fixtures = {};
  for (const [name, write] of Object.entries(writers)) {
    const cleanUps = [];
    try {
      fixtures[name] = await write((cleanUp) => cleanUps.unshift(cleanUp), fixtures);
    } finally {
      for (const cleanUp of cleanUps) await cleanUp();
    }
    console.log(`Recorded ${name}.`);
  }
  mkdirSync(dir, { recursive: true });
  for (const [name, fixture] of Object.entries(fixtures))
    writeFileSync(join(dir, `${name}.json`), `${JSON.stringify(fixture, null, 1)}\n`);
}
