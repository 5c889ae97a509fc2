import type { SiloOptions } from 'millrace';
import { kafkaStreams } from 'millrace/kafka';
import { mongoStore } from 'millrace/mongodb';
import { MongoClient } from 'mongodb';
import { perSecond } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { Workload } from '../workload.ts';
import { Device, withSilo } from './grains.ts';
import { brokers, type Topic, topicsOf } from './kafka-topics.ts';

function consume({ name, events }: Topic, storage: SiloOptions): Promise<number> {
  const providers = { default: kafkaStreams({ brokers: brokers(), topic: name, namespace: 'readings' }) };
  // A silo begins to read while it starts, so its start is on the clock.
  const startedAt = performance.now();
  return withSilo({ ...storage, grains: [Device], providers, serviceId: name }, async (silo) => {
    await silo.drain();
    const rate = perSecond(events, startedAt);
    await new Workload().check(events, (key) => silo.grain(Device, key).totals());
    return rate;
  });
}

async function measure({ fixture, isTiny }: Setting, storage: () => SiloOptions): Promise<Sample> {
  const [warmUp, measured] = topicsOf(fixture, isTiny);
  await consume(warmUp, storage());
  return { rate: await consume(measured, storage()) };
}

export const intoEmbedded: Side = (setting) => measure(setting, () => ({ dataDir: setting.dataDir }));

export const intoMongo: Side = async (setting) => {
  const url = process.env.MILLRACE_TEST_MONGODB_URL ?? '';
  // Each run has a database of its own, since one that held the last run's place would have nothing left to read.
  const database = `${setting.fixture}-${process.pid}`;
  const client = await MongoClient.connect(url, { serverSelectionTimeoutMS: 5000 });
  try {
    return await measure(setting, () => ({ store: mongoStore({ url, database }) }));
  } finally {
    await client.db(database).dropDatabase();
    await client.close();
  }
};
