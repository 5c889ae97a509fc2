import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { defineStream, match } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { entry, readAll } from '../../contracts/log.ts';
import { consoleConsume, consoleProduce, describeGroup, uniqueTopic } from '../support/kafka.ts';
import { Customer, kafkaSilo, lagOf, Orders } from './grains.ts';
import {
  createTopic,
  deleteTopic,
  foreignProducer,
  openLog,
  range,
  trimTopic,
  useKafka,
  withAdmin,
} from './support.ts';

const server = useKafka();

const consume = (topic, options = {}, siloOptions = {}) =>
  kafkaSilo({ brokers: server.brokers, topic, namespace: 'orders', ...options }, siloOptions);

async function drained(topic, options = {}, siloOptions = {}) {
  const started = await consume(topic, options, siloOptions);
  await started.silo.drain();
  return started;
}

const bytes = (text) => Buffer.from(text, 'latin1');
const keyed = (key, value) => ({ key, value: JSON.stringify(value) });

async function deadLetters(silo) {
  const letters = await silo.deadLetters.list();
  return Object.fromEntries(letters.map(({ raw, error }) => [Buffer.from(raw).toString('latin1'), error.message]));
}

describe("a topic that Kafka's console producer writes", () => {
  test('has its garbage and invalid events kept as dead letters, and their neighbours delivered', async () => {
    const Checked = defineStream('orders', { schema: z.object({ total: z.number() }) });
    class Strict extends Customer {
      static override type = 'strict';
      static override implicit = [Checked];
    }
    const topic = await createTopic(server.brokers);
    const values = ['{"total":1}', '\0garbage{', '{"total":2}', '{"total":"many"}', '{"total":3}'];
    await consoleProduce(
      server.brokers,
      topic,
      values.map((value) => `ann\t${value}`),
      { keys: true },
    );
    const binary = '"\xff\xfe"';
    const messages = [{ key: 'ann', value: bytes(binary) }, keyed('ann', { total: 4 })];
    await (await foreignProducer(server.brokers)).send({ topic, messages });
    const { silo, seen } = await drained(topic, {}, { grains: [Strict] });
    expect(await seen('ann')).toEqual([1, 2, 3, 4].map((total) => ({ total })));
    expect(await deadLetters(silo)).toEqual({
      [values[1]]: expect.stringContaining('cannot be decoded'),
      [binary]: expect.stringContaining('cannot be decoded'),
      [values[3]]: expect.stringContaining('total'),
    });
  });

  test('is routed by record key, header or field, with odd records mapped or kept as dead letters', async () => {
    const topic = await createTopic(server.brokers, { partitions: 3 });
    const lines = ['who:h1\tann\t{"n":1,"by":"f1"}', 'who:h2\tNULL\t{"n":2,"by":7}', 'who:h1\tann\tNULL'];
    await consoleProduce(server.brokers, topic, lines, { keys: true, headers: true });
    // The console producer can write only text.
    const messages = [
      { ...keyed(bytes('\xff\x01'), { n: 3 }), headers: { who: 'h3' } },
      keyed(bytes('\xfe\x01'), { n: 4, by: 'f4' }),
    ];
    await (await foreignProducer(server.brokers)).send({ topic, messages });
    async function routed(options, keys) {
      const { silo, seen } = await drained(topic, options);
      const numbers = await Promise.all(keys.map(async (key) => (await seen(key)).map(({ n }) => n)));
      return [numbers, await deadLetters(silo)];
    }
    const tombstone = { '': expect.stringContaining('tombstone') };
    expect(await routed({}, ['ann', 'bytes:ff01', 'bytes:fe01'])).toEqual([
      [[1], [3], [4]],
      { ...tombstone, '{"n":2,"by":7}': expect.stringContaining('no key') },
    ]);
    expect(await routed({ keyHeader: 'who' }, ['h1', 'h2', 'h3'])).toEqual([
      [[1], [2], [3]],
      { ...tombstone, '{"n":4,"by":"f4"}': expect.stringContaining('no header "who"') },
    ]);
    expect(await routed({ keyField: 'by' }, ['f1', 7, 'f4'])).toEqual([
      [[1], [2], [4]],
      { ...tombstone, '{"n":3}': expect.stringContaining('no field "by"') },
    ]);
  });

  test('is read whatever its compression', async () => {
    const topic = await createTopic(server.brokers);
    const codecs = ['gzip', 'snappy', 'lz4', 'zstd'];
    // The long one spans several blocks in every format.
    const orders = range(500).map((n) => ({ n, note: 'abc'.repeat(n === 250 ? 100_000 : 10) }));
    await Promise.all(
      codecs.map((compression) => {
        const lines = orders.map((order) => `${compression}\t${JSON.stringify(order)}`);
        return consoleProduce(server.brokers, topic, lines, { keys: true, compression });
      }),
    );
    const { silo, seen } = await drained(topic);
    for (const codec of codecs) expect(await seen(codec)).toEqual(orders);
    expect(await lagOf(silo)).toBe(0);
  });
});

describe('a topic that others write', () => {
  test('reaches zero lag past compaction gaps and aborted transactions', async () => {
    const config = { 'cleanup.policy': 'compact', 'segment.ms': 1, 'min.cleanable.dirty.ratio': 0 };
    const topic = await createTopic(server.brokers, { config });
    // Compaction empties this producer's only batch but keeps its header, for the sake of its sequence number.
    const idempotent = await foreignProducer(server.brokers, { idempotent: true, maxInFlightRequests: 1 });
    await idempotent.send({ topic, messages: [keyed('ann', 0), keyed('bob', 0)] });
    const plain = await foreignProducer(server.brokers);
    await plain.send({ topic, messages: [keyed('ann', 1), keyed('bob', 1), keyed('ann', 2), keyed('bob', 2)] });
    const { log } = await openLog(server.brokers, { topic, namespace: 'orders' });
    const compacted = async () => {
      await plain.send({ topic, messages: [keyed('filler', 0)] });
      return (await readAll(log, 0)).filter(({ key }) => key !== 'filler').map(({ offset }) => offset);
    };
    await expect.poll(compacted, { interval: 250, timeout: 60_000 }).toEqual([4, 5]);

    const producer = await foreignProducer(server.brokers, { transactionalId: topic, maxInFlightRequests: 1 });
    for (const outcome of ['commit', 'abort']) {
      const transaction = await producer.transaction();
      await transaction.send({ topic, messages: [keyed('cyd', outcome)] });
      await transaction[outcome]();
    }
    const { silo, seen } = await drained(topic, { groupId: topic });
    await expect.poll(() => seen('cyd')).toEqual(['commit']);
    await expect.poll(() => describeGroup(server.brokers, topic)).toMatchObject([{ lag: 0 }]);
    expect([await seen('ann'), await seen('bob'), await seen('cyd'), await lagOf(silo)]).toEqual([
      [2],
      [2],
      ['commit'],
      0,
    ]);
  });

  test("shows no lag in Kafka's group tool when it ends on a filtered-out event", async () => {
    const topic = await createTopic(server.brokers, { partitions: 2 });
    const messages = range(2).flatMap((partition) =>
      [true, false].map((paid) => ({ ...keyed('ann', { paid }), partition })),
    );
    await (await foreignProducer(server.brokers)).send({ topic, messages });
    const { seen } = await drained(topic, { filter: match({ paid: true }) }, { serviceId: topic });
    expect(await seen('ann')).toEqual([{ paid: true }, { paid: true }]);
    expect(await describeGroup(server.brokers, `millrace.${topic}.default`)).toEqual(
      range(2).map((partition) => ({ topic, partition, offset: 2, end: 2, lag: 0 })),
    );
  });

  test('is first read from its start, its end or a time', async () => {
    const topic = await createTopic(server.brokers);
    const producer = await foreignProducer(server.brokers);
    const hourAgo = Date.now() - 3_600_000;
    await producer.send({
      topic,
      messages: range(3).map((n) => ({ ...keyed('ann', n), timestamp: `${hourAgo + n * 1000}` })),
    });
    const silos = await Promise.all(
      [undefined, 'latest', new Date(hourAgo + 1000)].map((from) => consume(topic, { from })),
    );
    await producer.send({ topic, messages: [keyed('ann', 3)] });
    await Promise.all(silos.map(({ silo }) => silo.drain()));
    expect(await Promise.all(silos.map(({ seen }) => seen('ann')))).toEqual([[0, 1, 2, 3], [3], [1, 2, 3]]);
  });

  test('has partitions that are added while it is read taken from their start', async () => {
    const topic = await createTopic(server.brokers);
    const { silo, seen } = await consume(topic, { from: 'latest' });
    await withAdmin(server.brokers, (admin) => admin.createPartitions({ topicPartitions: [{ topic, count: 3 }] }));
    const { log } = await openLog(server.brokers, { topic });
    await expect.poll(() => log.countPartitions()).toBe(3);
    const messages = range(3).map((partition) => ({ ...keyed('ann', partition), partition }));
    await (await foreignProducer(server.brokers)).send({ topic, messages });
    await silo.drain();
    expect((await seen('ann')).toSorted()).toEqual([0, 1, 2]);
  });

  test('counts once a record that is sent again with its id', async () => {
    const topic = await createTopic(server.brokers);
    const { silo, seen } = await consume(topic);
    const producer = await foreignProducer(server.brokers);
    for (const n of [1, 2, 1, 3, 2]) {
      await producer.send({ topic, messages: [{ ...keyed('ann', n), headers: { 'millrace-id': `order-${n}` } }] });
    }
    await silo.drain();
    expect(await seen('ann')).toEqual([1, 2, 3]);
  });
});

describe('a topic that a silo writes', () => {
  const start = async (options = {}) => {
    const topic = options.topic ?? uniqueTopic();
    return { topic, ...(await kafkaSilo({ brokers: server.brokers, partitions: 1, ...options, topic })) };
  };

  test('holds plain JSON for the console consumer, in the partitions that the Java producer picks', async () => {
    const { silo, topic, seen } = await start({ partitions: 5 });
    const keys = ['ann', 'bob', 'cyd', 'dee', 'é😀', '42', 'a longer key'];
    const at = new Date(0);
    for (const key of keys) await silo.stream(Orders, key).next({ key, at });
    await silo.drain();
    expect(await seen('é😀')).toEqual([{ key: 'é😀', at }]);

    await consoleProduce(
      server.brokers,
      topic,
      keys.map((key) => `${key}\tjava`),
      { keys: true },
    );
    const records = await consoleConsume(server.brokers, topic, 2 * keys.length);
    for (const key of keys) {
      const [ours, java] = records.filter((record) => record.key === key);
      expect(ours).toMatchObject({ value: JSON.stringify({ key, at }), partition: java.partition });
      expect(ours.headers).toContain('millrace-namespace:orders');
    }
  });

  test('uses a codec in both directions', async () => {
    const codec = {
      encode: (item) => Buffer.from(item.join(';')),
      decode: (data) => `${Buffer.from(data)}`.split(';'),
    };
    const { silo, topic, seen } = await start({ codec });
    await silo.stream(Orders, 'ann').next(['a', 'b']);
    await silo.drain();
    const [{ payload }] = await readAll((await openLog(server.brokers, { topic })).log, 0);
    expect([`${payload}`, await seen('ann')]).toEqual(['a;b', [['a', 'b']]]);
  });

  test('delivers large events whole, and refuses one past the limit by stating it', async () => {
    const { silo, seen } = await start();
    const stream = silo.stream(Orders, 'ann');
    const batch = range(30).map((n) => `${n}`.padEnd(70_000));
    await stream.next('x'.repeat(40_000));
    await expect(stream.next('x'.repeat(3_000_000))).rejects.toThrow(/TOO_LARGE.*1,?048,?076/);
    await stream.nextBatch(batch);
    await silo.drain();
    expect(await seen('ann')).toEqual(['x'.repeat(40_000), ...batch]);

    const roomy = await start({
      topic: await createTopic(server.brokers, { config: { 'max.message.bytes': 4_000_000 } }),
    });
    await roomy.silo.stream(Orders, 'ann').next('x'.repeat(3_000_000));
    await roomy.silo.drain();
    expect((await roomy.seen('ann')).map((text) => text.length)).toEqual([3_000_000]);
  });

  test('counts a resent event once, live and on a rewind', async () => {
    const { silo, topic, seen } = await start();
    const { log } = await openLog(server.brokers, { topic });
    const sent = (n) => entry('ann', `${n}`, { namespace: 'orders', id: `outbox-${n}`, floor: 0 });
    for (const numbers of [[1, 2], [1, 2, 3], [3], [4]]) await log.append(0, numbers.map(sent));
    await silo.drain();
    const rewound = [];
    await silo.stream(Orders, 'ann').subscribe((n) => rewound.push(n), { from: 'earliest' });
    await expect.poll(() => rewound).toContain(4);
    expect([await seen('ann'), rewound]).toEqual([
      [1, 2, 3, 4],
      [1, 2, 3, 4],
    ]);
  });

  test('is not taken for the same one when it is deleted and created again under the silo', async () => {
    const { silo, topic, logger, seen } = await start();
    await silo.stream(Orders, 'ann').next(1);
    await silo.drain();
    await deleteTopic(server.brokers, topic);
    const { log } = await openLog(server.brokers, { topic });
    await log.append(
      0,
      range(3).map(() => entry('ann', '2', { namespace: 'orders' })),
    );
    await expect.poll(() => JSON.stringify(logger.lines)).toContain('LOG_REPLACED');
    await expect(silo.stream(Orders, 'ann').next(3)).rejects.toMatchObject({ code: 'LOG_REPLACED' });
    expect(await seen('ann')).toEqual([1]);
  });

  test("rewinds as far as the broker's retention, and refuses a token from before it", async () => {
    const { silo, topic } = await start();
    const stream = silo.stream(Orders, 'ann');
    const tokens = await stream.nextBatch(range(6));
    await silo.drain();
    await trimTopic(server.brokers, topic, 0, 3);
    await expect(stream.subscribe(() => {}, { from: tokens[2] })).rejects.toMatchObject({ code: 'TOKEN_EXPIRED' });
    const rewound = [];
    await stream.subscribe((n) => rewound.push(n), { from: 'earliest' });
    await expect.poll(() => rewound).toEqual([3, 4, 5]);
  });
});

test('an idle silo does not spin, prints no warning, and lets its process exit', async () => {
  const program = fileURLToPath(new URL('fixtures/idle-silo.mjs', import.meta.url));
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [program, `${server.brokers}`, uniqueTopic()]);
  expect(stderr).toBe('');
  // A single connection with kafkajs's own idle timer would wake over a thousand times.
  expect(Number.parseInt(stdout, 10)).toBeLessThan(100);
});
