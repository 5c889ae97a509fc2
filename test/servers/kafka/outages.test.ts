import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { entry, readAll, textOf } from '../../contracts/log.ts';
import { consoleProduce, startKafka, startKafkaCluster } from '../support/kafka.ts';
import { kafkaSilo, lagOf } from './grains.ts';
import { startLoad } from './load.ts';
import { createTopic, openLog, range, withAdmin } from './support.ts';

test('nothing is skipped or repeated when the broker is killed and restarted under load', async () => {
  const server = await startKafka();
  onTestFinished(server.stop);
  const { brokers } = server;
  const topic = await createTopic(brokers, { partitions: 4 });
  await consoleProduce(
    brokers,
    topic,
    range(100).map((n) => `early\t${n}`),
    { keys: true },
  );

  const { silo, seen, logger } = await kafkaSilo({ brokers, topic, namespace: 'orders', timeoutMs: 3000 });
  const load = startLoad(silo);
  await load.progress();
  const { log } = await openLog(brokers);
  await log.append(0, [entry('k'), entry('k')]);
  await server.kill();
  await expect.poll(() => JSON.stringify(logger.lines.filter(({ level }) => level !== 'info'))).toContain(brokers[0]);
  await server.restart();
  await load.progress();

  // A restart begins a new epoch.
  await log.append(0, [entry('k')]);
  const { epoch } = await log.bounds(0);
  expect(epoch).toBeGreaterThan(0);
  expect((await readAll(log, 0)).map((read) => read.epoch)).toEqual([0, 0, epoch]);
  expect([await log.endOfEpoch(0, 0), await log.endOfEpoch(0, epoch)]).toEqual([2, 3]);

  const expected = await load.stop();
  await silo.drain();
  expect(await Promise.all(expected.map((_, key) => seen(key)))).toEqual(expected);
  expect([await seen('early'), await silo.deadLetters.list(), await lagOf(silo)]).toEqual([range(100), [], 0]);
  await silo.stop();
}, 180_000);

test('nothing is skipped or repeated while three brokers are in turn killed, stopped and frozen', async () => {
  const { brokers, nodes, stop } = await startKafkaCluster();
  onTestFinished(stop);
  const topic = 'moving';
  // The only broker that the silo is told of is the first to go.
  const { silo, seen } = await kafkaSilo({ brokers: [brokers[0]], topic, partitions: 6, replicationFactor: 3 });
  const partitionsAt = (node) =>
    withAdmin(
      [node.address],
      async (admin) => (await admin.fetchTopicMetadata({ topics: [topic] })).topics[0].partitions,
    );
  const leadersAt = async (node) => new Set((await partitionsAt(node)).map(({ leader }) => leader));
  const rejoin = async (node) => {
    await node.restart();
    const isInSync = async () => (await partitionsAt(node)).every(({ isr }) => isr.length === 3);
    await expect.poll(isInSync, { interval: 250 }).toBe(true);
  };
  await expect.poll(() => leadersAt(nodes[0])).toEqual(new Set([1, 2, 3]));

  // Beside the silo, a bare log with no ids shows that the provider's own retries write nothing twice. Its timeout is
  // longer than the test, so it must also leave the frozen broker as soon as the cluster does.
  const { log } = await openLog(brokers, { partitions: 3, replicationFactor: 3, timeoutMs: 600_000 });
  const watching = setInterval(() => log.countPartitions().catch(() => {}), 1000);
  onTestFinished(() => clearInterval(watching));
  let appending = true;
  const appended = range(3).map(async (partition) => {
    let count = 0;
    for (; appending; await delay(10)) expect(await log.append(partition, [entry('k', `${count}`)])).toEqual([count++]);
    return range(count).map(String);
  });
  const load = startLoad(silo);
  await load.progress();

  const { topic: unreplicated } = await openLog(brokers, { partitions: 3, replicationFactor: 1 });
  await nodes[0].kill();
  await load.progress();

  // A partition whose only replica is gone fails by name, and by itself.
  const { log: partial } = await openLog(brokers, { topic: unreplicated });
  const outcomes = () =>
    Promise.all(
      range(3).map((n) =>
        partial.bounds(n).then(
          () => 'fine',
          ({ message }) => message,
        ),
      ),
    );
  await expect
    .poll(async () => (await outcomes()).sort())
    .toEqual([expect.stringMatching(/Partition \d has no leader/), 'fine', 'fine']);
  expect(await leadersAt(nodes[2])).not.toContain(1);
  await rejoin(nodes[0]);
  await nodes[1].kill('SIGTERM');
  await load.progress();
  expect(await leadersAt(nodes[2])).not.toContain(2);
  await rejoin(nodes[1]);
  nodes[2].freeze();
  await load.progress();

  appending = false;
  const expected = await load.stop();
  await silo.drain();
  expect(await Promise.all(expected.map((_, key) => seen(key)))).toEqual(expected);
  for (const [partition, texts] of (await Promise.all(appended)).entries()) {
    expect((await readAll(log, partition)).map(textOf)).toEqual(texts);
  }
  await silo.stop();
}, 240_000);
