import { memoryStore, startSilo } from 'millrace';
import { kafkaStreams } from 'millrace/kafka';
import { tracing } from 'millrace/telemetry';
import { expect, onTestFinished, test } from 'vitest';
import { ORDER_PATHS, Orders, recordSpans, Shop, Stock } from '../apps/telemetry/traced.ts';
import { useKafka } from './kafka/support.ts';
import { uniqueTopic } from './support/kafka.ts';

const kafka = useKafka();

test('one trace follows an event through Kafka, between silos that share nothing else', async () => {
  const { paths, traceIds } = recordSpans();
  const topic = uniqueTopic();
  const start = async (serviceId, grains) => {
    const providers = { default: kafkaStreams({ brokers: kafka.brokers, topic, partitions: 1 }) };
    const silo = await startSilo({ serviceId, grains, providers, store: memoryStore(), interceptors: tracing() });
    onTestFinished(() => silo.stop());
    return silo;
  };
  await (await start('publisher', [])).stream(Orders, 'a').next('tea');
  await (await start('shop', [Shop, Stock])).drain();
  expect(paths()).toEqual(ORDER_PATHS);
  expect(traceIds().size).toBe(1);
});
