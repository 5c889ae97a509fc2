import kafkajs from 'kafkajs';
import { Workload } from '../workload.ts';

const PARTITIONS = 8;
const RECORDS_A_SEND = 2000;

export interface Topic {
  readonly name: string;
  readonly events: number;
}

export const brokers = (): string[] =>
  (process.env.MILLRACE_TEST_KAFKA_BROKERS ?? '').split(',').map((at) => at.trim());

export const kafkaClient = (): kafkajs.Kafka =>
  new kafkajs.Kafka({ brokers: brokers(), clientId: 'millrace-bench', logLevel: kafkajs.logLevel.NOTHING });

export const topicsOf = (fixture: string, isTiny: boolean): [warmUp: Topic, measured: Topic] => [
  { name: `${fixture}-warm-up`, events: isTiny ? 100 : 30_000 },
  { name: fixture, events: isTiny ? 2000 : 300_000 },
];

async function fill({ name, events }: Topic): Promise<void> {
  const workload = new Workload();
  // An idempotent producer's retry leaves no duplicate, which both sides would count.
  const producer = kafkaClient().producer({
    idempotent: true,
    createPartitioner: kafkajs.Partitioners.DefaultPartitioner,
    retry: { retries: 8 },
  });
  await producer.connect();
  try {
    for (let first = 0; first < events; first += RECORDS_A_SEND) {
      const readings = workload.readings(first, Math.min(RECORDS_A_SEND, events - first));
      const messages = readings.map((reading) => ({ key: reading.device, value: JSON.stringify(reading) }));
      await producer.send({ topic: name, messages });
    }
  } finally {
    await producer.disconnect();
  }
}

async function administer(use: (admin: kafkajs.Admin) => Promise<unknown>): Promise<void> {
  const admin = kafkaClient().admin();
  try {
    await admin.connect();
    await use(admin);
  } finally {
    await admin.disconnect();
  }
}

/** Writes the plain JSON records that both sides read, and gives the function that deletes their topics. */
export async function fillTopics(fixture: string, isTiny: boolean): Promise<() => Promise<void>> {
  const topics = topicsOf(fixture, isTiny);
  const remove = () => administer((admin) => admin.deleteTopics({ topics: topics.map(({ name }) => name) }));
  const wanted = topics.map(({ name }) => ({ topic: name, numPartitions: PARTITIONS }));
  // kafkajs's own wait gives up on a broker that has not heard of the topic yet. The producer's retries do not.
  await administer((admin) => admin.createTopics({ topics: wanted, waitForLeaders: false }));
  try {
    for (const topic of topics) await fill(topic);
  } catch (error) {
    await remove();
    throw error;
  }
  return remove;
}
