import { cp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { defineStream, Grain, match, memoryStore } from 'millrace';
import { kafkaTopics } from 'millrace/kafka';
import { markMongoRestored, mongoStore } from 'millrace/mongodb';
import { expect, onTestFinished, test } from 'vitest';
import { placesOf, testCluster } from '../../core/cluster/harness.ts';
import { coded, errorOf, testSilo } from '../../core/support.ts';
import { recordingLogger, scratchDir } from '../../support/scratch.ts';
import { uniqueTopic } from '../support/kafka.ts';
import { privateMongoServer, uniqueDatabase, withMongo } from '../support/mongodb.ts';
import { commitAsConsumer, createTopic, deleteTopic, foreignProducer, range, useKafka, withAdmin } from './support.ts';

const server = useKafka();
const Orders = defineStream('orders', { provider: 'orders' });
const Invoices = defineStream('invoices');

/** A `first` grain lists its orders with their records' offsets and passes them on, and a `second` lists what it is passed. */
function pipeline(silo = '', filter = undefined) {
  class Lister extends Grain {
    list = this.state('list', () => []);
    seen() {
      return this.list.value;
    }
    where() {
      return silo;
    }
  }
  class First extends Lister {
    static type = 'first';
    static implicit = [{ stream: Orders, filter }];
    onActivate() {
      this.observe(Orders, async ({ n }, { record }) => {
        this.list.update((list) => void list.push([n, record.offset]));
        await this.stream(Invoices, this.key).next({ n }, { headers: { cause: `${record.offset}` } });
      });
    }
  }
  class Second extends Lister {
    static type = 'second';
    static implicit = [Invoices];
    onActivate() {
      this.observe(Invoices, ({ n }) => this.list.update((list) => void list.push(n)));
    }
  }
  return [First, Second];
}

/** A topic of orders that another program writes, and one of invoices that is the silos' own. Each has two partitions. */
async function shop() {
  const { brokers } = server;
  const [orders, invoices] = await Promise.all([0, 1].map(() => createTopic(brokers, { partitions: 2 })));
  const producer = await foreignProducer(brokers);
  return {
    orders,
    invoices,
    providers: (forOrders = {}, forBoth = {}) =>
      kafkaTopics({
        brokers,
        topics: {
          default: { topic: invoices, ...forBoth },
          orders: { topic: orders, namespace: 'orders', ...forBoth, ...forOrders },
        },
      }),
    /** Gives each key an order of each number. The first key's go to partition 0, the next's to 1, and so on. */
    order: (keys, numbers) =>
      producer.send({
        topic: orders,
        messages: numbers.flatMap((n) => keys.map((key, at) => ({ key, partition: at % 2, value: `{"n":${n}}` }))),
      }),
  };
}

const seen = (caller, type, keys) => Promise.all(keys.map((key) => caller.grain(type, key).seen()));

const committed = (groupId, topic) =>
  withAdmin(server.brokers, async (admin) => {
    const [{ partitions }] = await admin.fetchOffsets({ groupId, topics: [topic] });
    return partitions.toSorted((a, b) => a.partition - b.partition).map(({ offset }) => Number(offset));
  });

const recordsIn = (topic) =>
  withAdmin(server.brokers, async (admin) =>
    (await admin.fetchTopicOffsets(topic)).reduce((sum, { high }) => sum + Number(high), 0),
  );

test("a silo begins at a consumer group's offsets, carries the group on, and restarts from its store", async () => {
  const { orders, providers, order } = await shop();
  const [group, store, keys] = [uniqueTopic('group'), memoryStore(), ['ann', 'bob']];
  const logger = recordingLogger();
  const start = (grains = pipeline()) =>
    testSilo(grains, { store, logger, providers: providers({ fromGroup: group, groupId: group }) });
  await order(keys, range(4));
  await commitAsConsumer(server.brokers, group, orders, [3, 1]);

  // A cluster gets a new provider one release before the grains that use it.
  const early = await start([]);
  await early.drain();
  await early.stop();
  expect(await committed(group, orders)).toEqual([3, 1]);

  const first = await start();
  await first.drain();
  expect(await seen(first, 'second', keys)).toEqual([[3], [1, 2, 3]]);
  await first.stop();
  expect(await committed(group, orders)).toEqual([4, 4]);

  await order(keys, [4, 5]);
  await commitAsConsumer(server.brokers, group, orders, [0, 5]);
  const second = await start();
  await second.drain();
  expect(await seen(second, 'second', keys)).toEqual([
    [3, 4, 5],
    [1, 2, 3, 4, 5],
  ]);
  await expect.poll(() => committed(group, orders)).toEqual([6, 6]);
  expect(logger.lines.filter(({ message }) => message.includes('has none yet'))).toHaveLength(1);
});

test("topics with an asynchronous codec keep each stream's order through its outage and a handover", async () => {
  const { providers, order } = await shop();
  let [isDown, calls] = [false, 0];
  const later = async (answer) => {
    for (let turns = calls++ % 3; turns > 0; turns--) await new Promise(setImmediate);
    if (isDown) throw Object.assign(new Error('The registry is down.'), { code: 'ECONNREFUSED' });
    return answer;
  };
  const codec = {
    encode: (item) => later(Buffer.from(JSON.stringify(item))),
    decode: (bytes) => later(JSON.parse(Buffer.from(bytes).toString())),
  };
  const cluster = testCluster((silo) => pipeline(silo, match({ n: { $ne: 7 } })), {
    providers: providers({}, { codec }),
  });
  const [a, b] = await cluster.startAll('ab');
  const client = await cluster.connect([a, b]);
  await expect.poll(async () => new Set(await placesOf(client, 'first')).size).toBe(2);
  const keys = range(10).map((n) => `k${n}`);
  const atClient = [];
  await client.stream(Invoices, 'k0').subscribe(({ n }) => void atClient.push(n));

  const numbers = range(60);
  await order(keys, numbers.slice(0, 20));
  await expect.poll(() => atClient.length).toBeGreaterThan(0);
  isDown = true;
  await order(keys, numbers.slice(20, 40));
  await expect.poll(async () => (await b.status()).providers.orders.error).toContain('codec');
  await a.stop();
  isDown = false;
  await order(keys, numbers.slice(40));
  await b.drain();

  const wanted = numbers.filter((n) => n !== 7);
  expect(await seen(client, 'second', keys)).toEqual(keys.map(() => wanted));
  await expect.poll(() => atClient).toEqual(wanted);
  expect(await b.deadLetters.list()).toEqual([]);
});

test('a MongoDB store that is restored from a backup ends with the same totals, and publishes nothing twice', async () => {
  const [mongo, { invoices, providers, order }] = await Promise.all([privateMongoServer(), shop()]);
  onTestFinished(() => mongo.stop());
  const [where, backup] = [{ url: mongo.url, database: uniqueDatabase() }, join(scratchDir(), 'backup')];
  const admin = (command) => withMongo(mongo.url, (client) => client.db('admin').command(command));
  const start = () => testSilo(pipeline(), { store: mongoStore(where), providers: providers() });
  const keys = range(6).map((n) => `k${n}`);

  const before = await start();
  await order(keys, range(10));
  await expect.poll(() => recordsIn(invoices)).toBeGreaterThan(0);
  await admin({ fsync: 1, lock: true });
  await cp(mongo.dir, backup, { recursive: true, filter: (path) => !/(mongod\.lock|diagnostic\.data)$/.test(path) });
  await admin({ fsyncUnlock: 1 });
  await order(keys, range(20).slice(10));
  await before.drain();
  await before.stop();

  await mongo.kill();
  await rm(mongo.dir, { recursive: true });
  await cp(backup, mongo.dir, { recursive: true });
  await mongo.start();
  await markMongoRestored(where);
  await order(keys, [20]);
  const after = await start();
  await after.drain();
  expect(await seen(after, 'second', keys)).toEqual(keys.map(() => range(21)));
  expect(await recordsIn(invoices)).toBe(21 * keys.length);
  expect(await after.deadLetters.list()).toEqual([]);
});

test("topics that are created again are refused, and once accepted give Kafka's own offsets and lag", async () => {
  const { orders, invoices, providers, order } = await shop();
  const [groupId, store, keys] = [uniqueTopic('group'), memoryStore(), ['ann', 'bob']];
  const start = (acceptLoss) => testSilo(pipeline(), { store, acceptLoss, providers: providers({}, { groupId }) });
  await order(keys, range(3));
  const before = await start([]);
  await before.drain();
  await before.stop();
  for (const topic of [orders, invoices]) {
    await deleteTopic(server.brokers, topic);
    await createTopic(server.brokers, { topic, partitions: 2 });
  }
  await order(keys, [3]);

  const codes = [];
  while (codes.length < 2) {
    const refusal = await errorOf(() => start(codes));
    expect(refusal).toEqual(coded('LOG_REPLACED'));
    codes.push(/acceptLoss: \['(.+)'\]/.exec(refusal.message)[1]);
  }
  const after = await start(codes);
  await order(keys, [4]);
  await after.drain();
  const offsets = [0, 1, 2, 0, 1];
  expect(await seen(after, 'first', keys)).toEqual(keys.map(() => offsets.map((offset, n) => [n, offset])));
  expect(await seen(after, 'second', keys)).toEqual(keys.map(() => range(5)));
  expect((await after.status()).providers).toMatchObject({ default: { lag: 0 }, orders: { lag: 0 } });
  await expect.poll(() => committed(groupId, orders)).toEqual([2, 2]);
  await expect.poll(async () => (await committed(groupId, invoices)).reduce((a, b) => a + b)).toBe(4);
  expect((await after.deadLetters.list()).map(({ error }) => error.code)).toEqual(['EVENTS_LOST', 'EVENTS_LOST']);
});
