import { Kafka, logLevel } from 'kafkajs';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { createTopic, produceBatch } from '../kafka/support.ts';
import { consoleProduce, kafkaServer, uniqueTopic } from '../support/kafka.ts';
import { mongoServer, uniqueDatabase, withMongo } from '../support/mongodb.ts';
import { consumer, nested, SMALL_HEAP, someOrders } from './support.ts';

let [kafka, admin] = [null, null];
beforeAll(async () => {
  kafka = await kafkaServer();
  admin = new Kafka({ brokers: kafka.brokers, logLevel: logLevel.NOTHING }).admin();
  await admin.connect();
});
afterAll(async () => {
  await admin?.disconnect();
  await kafka?.stop();
});

async function newTopic(numPartitions) {
  const topic = uniqueTopic('orders');
  await admin.createTopics({ topics: [{ topic, numPartitions }], waitForLeaders: false });
  return { topic, source: ['--kafka', kafka.brokers.join(','), '--topic', topic] };
}

test('orders are totalled exactly, and the rest can be listed, replayed under a relaxed rule, and discarded', async () => {
  const { topic, source } = await newTopic(1);
  const app = consumer(source);
  await consoleProduce(kafka.brokers, topic, [
    '{"customer":"ada","amount":0.1,"currency":"EUR"}',
    '{"customer":"ada","amount":0.2,"currency":"EUR"}',
    '{"customer":"ada","amount":"9007199254740993.01","currency":"EUR"}',
    'not JSON',
    '{"customer":"eve\\u001b[2J","amount":"7","currency":"usd"}',
    '{"customer":42,"amount":"lots"}',
    '{"amount":1}',
  ]);

  const first = await app.run('--max-amount', '1000');
  expect(first.status, first.stderr).toBe(0);
  expect(first.stdout.split('\n')).toEqual([
    'Customer      Orders  Total',
    'ada                2   0.30 EUR',
    'eve\\u001b[2J       1   7.00 USD',
    '',
    'All                3   0.30 EUR',
    '                       7.00 USD',
    '',
    '3 orders from 2 customers; 4 dead letters. The dead-letters command lists them.',
    '',
  ]);

  // Looking needs no broker.
  const letters = await app.json('dead-letters', '--kafka', `127.0.0.1:${await freePort()}`);
  expect(letters).toMatchObject([
    { customer: 'ada', error: expect.stringContaining('9007199254740993.01 is above --max-amount 1000.00') },
    { customer: null, body: 'not JSON' },
    { customer: '42', body: '{"customer":42,"amount":"lots"}', error: expect.stringContaining('must be a decimal') },
    { customer: null, error: expect.stringContaining('no field "customer"') },
  ]);

  // This one waits in the topic during the replay, and must not slip through under its rule.
  await consoleProduce(kafka.brokers, topic, ['{"customer":"bob","amount":5000}']);
  const replay = await app.run('replay', '--all', '--max-amount', '9007199254740993.01', '--json');
  expect(replay.status).toBe(1);
  expect(JSON.parse(replay.stdout).replayed).toBe(1);
  expect(JSON.parse(replay.stdout).failed).toHaveLength(3);
  expect(await app.json('discard', '--all')).toEqual({ discarded: 3, failed: [] });

  expect(await app.json('--max-amount', '1000')).toMatchObject({
    orders: 4,
    totals: { EUR: '9007199254740993.31', USD: '7.00' },
    deadLetters: 1,
  });
});

test('with state in MongoDB, a follower that is killed in a backlog counts each order once', async () => {
  const mongo = await mongoServer();
  onTestFinished(() => mongo.stop());
  const { topic, source } = await newTopic(3);
  const database = uniqueDatabase();
  const app = consumer([...source, '--record-key', '--database', database], { MILLRACE_MONGODB_URL: mongo.url });
  const { lines, report } = someOrders(60_000, 500);
  const records = lines.map((line) => `${JSON.parse(line).customer}\t${line.replace('customer', 'unused')}`);

  await consoleProduce(kafka.brokers, topic, records.slice(0, 50_000), { keys: true, compression: 'lz4' });
  const doomed = app.start('follow');
  await withMongo(mongo.url, async (client) => {
    // The first customers have been written, and most orders are still to come.
    await expect.poll(async () => (await client.db(database).stats()).objects).toBeGreaterThan(400);
    await doomed.kill('SIGKILL');
  });

  const follower = app.start('follow', '--json');
  await consoleProduce(kafka.brokers, topic, records.slice(50_000), { keys: true });
  await expect.poll(() => follower.jsonLines().at(-1)).toMatchObject({ done: 60_000, lag: 0 });
  expect(await follower.kill('SIGINT')).toMatchObject({ status: 0 });
  expect(follower.jsonLines().at(-1)).toEqual(report);
});

test('in a small heap, bombs and garbage become dead letters, and the orders between them count', async () => {
  // Snappy cannot make its bomb any smaller.
  const topic = await createTopic(kafka.brokers, { config: { 'max.message.bytes': 7e6 } });
  const order = { value: '{"customer":"ada","amount":1}' };
  const bomb = [{ value: Buffer.alloc(2 ** 27) }];
  const batches = [
    ...['gzip', 'snappy', 'lz4', 'zstd'].map((codec) => [codec, bomb, 'expands to more than 134217728 bytes']),
    ['zstd', Array(1_000_001).fill({ value: '' }), 'the limit is 1000000'],
    ['zstd', [{ value: `[${'[],'.repeat(1e7)}1]` }], 'the limit is 7000000'],
    ['zstd', [{ value: `{"customer":"bob","amount":1,"x":${nested(200_000)}}` }], 'nests more than 100 deep'],
    ['zstd', [{ value: Buffer.of(34, 255, 34), headers: Array(100_000).fill(['h', '']) }], 'cannot be decoded'],
  ];
  for (const [codec, records] of batches) {
    await produceBatch(kafka.brokers, topic, codec, records);
    await produceBatch(kafka.brokers, topic, 'none', [order]);
  }
  const app = consumer(['--kafka', kafka.brokers.join(','), '--topic', topic], SMALL_HEAP);
  expect(await app.json()).toMatchObject({ orders: batches.length });
  const { stdout } = await app.run('dead-letters');
  expect(stdout.match(/INVALID_EVENT.*/g)).toEqual(batches.map(([, , words]) => expect.stringContaining(words)));
});

test('in a small heap, records whose headers together outweigh it become dead letters', async () => {
  const topic = await createTopic(kafka.brokers, { config: { 'max.message.bytes': 7e6 } });
  const headers = [
    ['millrace-namespace', 'orders'],
    ['millrace-types', 'x'.repeat(4e6)],
  ];
  const order = { value: '{"customer":"ada","amount":1}' };
  for (let count = 0; count < 80; count++)
    await produceBatch(kafka.brokers, topic, 'zstd', [{ ...order, key: 'ada', headers }]);
  await produceBatch(kafka.brokers, topic, 'none', [order]);
  const app = consumer(['--kafka', kafka.brokers.join(','), '--topic', topic], SMALL_HEAP);
  expect(await app.json()).toMatchObject({ orders: 1 });
  expect((await app.run('dead-letters')).stdout.match(/INVALID_EVENT/g)).toHaveLength(80);
});

test('a broker that is not there is named', async () => {
  const broker = `127.0.0.1:${await freePort()}`;
  const result = await consumer(['--kafka', broker, '--topic', 'orders']).run();
  expect(result).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining(broker) });
});
