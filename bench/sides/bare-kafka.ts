import { randomUUID } from 'node:crypto';
import { perSecond } from '../load.ts';
import type { Side } from '../row.ts';
import { Tally, Workload } from '../workload.ts';
import { kafkaClient, type Topic, topicsOf } from './kafka-topics.ts';

async function consume({ name, events }: Topic): Promise<number> {
  // The default would have a fetch of finished partitions hold up the rest, and then the disconnect, for five seconds.
  const consumer = kafkaClient().consumer({ groupId: `${name}-${randomUUID()}`, maxWaitTimeInMs: 20 });
  const tally = new Tally();
  try {
    await consumer.connect();
    await consumer.subscribe({ topic: name, fromBeginning: true });
    const rate = await new Promise<number>((resolve, reject) => {
      let [seen, startedAt] = [0, NaN];
      // A broker makes a new group wait, which is no part of the work.
      consumer.on(consumer.events.GROUP_JOIN, () => {
        if (seen === 0) startedAt = performance.now();
      });
      consumer.on(consumer.events.CRASH, ({ payload }) => payload.restart || reject(payload.error));
      const running = consumer.run({
        autoCommit: false,
        eachBatch: async ({ batch }) => {
          for (const { value } of batch.messages) tally.add(JSON.parse(String(value)));
          seen += batch.messages.length;
          if (seen >= events) resolve(perSecond(events, startedAt));
        },
      });
      running.catch(reject);
    });
    await new Workload().check(events, (key) => tally.of(key));
    return rate;
  } finally {
    await consumer.disconnect();
  }
}

export const eachBatch: Side = async ({ fixture, isTiny }) => {
  const [warmUp, measured] = topicsOf(fixture, isTiny);
  await consume(warmUp);
  return { rate: await consume(measured) };
};
