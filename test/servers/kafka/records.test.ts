import { SchemaRegistry } from '@kafkajs/confluent-schema-registry';
import { Kafka, logLevel } from 'kafkajs';
import { defineStream, Grain, match } from 'millrace';
import { kafkaStreams } from 'millrace/kafka';
import { describe, expect, onTestFinished, test } from 'vitest';
import { placesOf, testCluster } from '../../core/cluster/harness.ts';
import { coded, testSilo } from '../../core/support.ts';
import { uniqueTopic } from '../support/kafka.ts';
import { schemaRegistry } from '../support/schema-registry.ts';
import { createTopic, foreignProducer, range, useKafka } from './support.ts';

const server = useKafka();
const Orders = defineStream('orders');
const TRACEPARENT = `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`;

/** A grain that notes what it is given in `heard`, unless `refuses` says otherwise. */
const listener = (heard, { filter = undefined, silo = '', refuses = () => false } = {}) =>
  class extends Grain {
    static type = 'listener';
    static implicit = [{ stream: Orders, filter }];
    onActivate() {
      this.observe(Orders, {
        next: (item, event) => {
          if (refuses()) throw new Error('Not now.');
          heard.push({ key: this.key, item, ...event });
        },
        complete: (event) => heard.push({ key: this.key, item: 'complete', ...event }),
      });
    }
    where() {
      return silo;
    }
    async send(item, options) {
      await this.stream(Orders, this.key).next(item, options);
    }
  };

async function start(options, { filter = undefined, partitions = 1 } = {}) {
  const topic = await createTopic(server.brokers, { partitions });
  const heard = [];
  const providers = { default: kafkaStreams({ brokers: server.brokers, topic, groupId: false, ...options }) };
  const silo = await testSilo([listener(heard, { filter })], { providers, retry: { attempts: 1 } });
  const producer = await foreignProducer(server.brokers);
  return {
    silo,
    topic,
    heard,
    produce: (messages) => producer.send({ topic, messages }),
    items: () => silo.drain().then(() => heard.map(({ key, item }) => [key, item])),
    reasons: async () => (await silo.deadLetters.list()).map(({ error }) => error.message),
  };
}

/** A topic's first records, as kafkajs's consumer sees them. */
async function consume(topic, count) {
  const kafka = new Kafka({ brokers: server.brokers, logLevel: logLevel.NOTHING, retry: { retries: 12 } });
  const consumer = kafka.consumer({ groupId: uniqueTopic('group'), maxWaitTimeInMs: 50 });
  onTestFinished(() => consumer.disconnect());
  const records = [];
  await consumer.subscribe({ topic, fromBeginning: true });
  await consumer.run({
    eachMessage: async ({ message: { key, value, headers } }) => void records.push({ key, value, headers }),
  });
  await expect.poll(() => records.length).toBe(count);
  return records;
}

describe('through a Schema Registry', () => {
  const fields = [
    { name: 'customer', type: 'string' },
    { name: 'total', type: 'int' },
  ];
  const schemas = [
    { schema: JSON.stringify({ type: 'record', name: 'Order', namespace: 'shop', fields }) },
    { schemaType: 'PROTOBUF', schema: 'syntax = "proto3"; message Order { string customer = 1; int32 total = 2; }' },
  ];
  const clientOf = ({ host }, timeout = 5000) =>
    new SchemaRegistry({
      host,
      retry: { retries: 0 },
      middlewares: [() => ({ request: (request) => request.enhance({ timeout }) })],
    });
  const codecOf = (registry, id) => ({
    encode: (item) => registry.encode(id, item),
    decode: (bytes) => registry.decode(Buffer.from(bytes)),
  });
  const order = (total) => ({ customer: 'ann', total });

  test.each([
    ['Avro', 1],
    ['Protobuf', 2],
  ])('%s is read, filtered and written, and a bad record is a dead letter', async (_, id) => {
    const registry = await schemaRegistry(schemas);
    const theirs = clientOf(registry);
    const { silo, topic, produce, items, reasons } = await start(
      { namespace: 'orders', keyField: 'customer', codec: codecOf(clientOf(registry), id) },
      { filter: match({ total: { $lt: 100 } }) },
    );
    const [small, large] = await Promise.all([0, 500].map((total) => theirs.encode(id, order(total))));
    const values = [small, 'plain text', Buffer.of(0, 0, 0, 0, 99, 1), Buffer.of(0, 0, 0, 0, id, 0x0f), large];
    await produce(values.map((value) => ({ value })));
    await silo.grain('listener', 'ann').send(order(7));
    expect(await items()).toEqual([0, 7].map((total) => ['ann', order(total)]));
    expect(await reasons()).toEqual(Array(3).fill(expect.stringContaining('cannot be decoded')));
    expect({ ...(await theirs.decode((await consume(topic, 6))[5].value)) }).toEqual(order(7));
    await expect(silo.stream(Orders, 'ann').next(order('seven'))).rejects.toThrow(coded('NOT_STORABLE'));
  });

  test.each([
    ['is gone', {}, undefined],
    ['never answers a request', {}, 'silence'],
    ['answers 503, and the key is in the value', { keyField: 'customer' }, 503],
  ])("events wait, and the provider's status says why, while it %s", async (_, options, status) => {
    const registry = await schemaRegistry(schemas);
    const value = await clientOf(registry).encode(1, order(1));
    const { silo, heard, produce, items, reasons } = await start({
      namespace: 'orders',
      codec: codecOf(clientOf(registry, 500), 1),
      ...options,
    });
    const outage = async () => (await silo.status()).providers.default.error;
    registry.status = status;
    if (status === undefined) await registry.stop();
    await produce([{ key: 'ann', value }]);
    await expect.poll(outage).toContain('codec');
    const publishing = silo.stream(Orders, 'ann').next(order(2));
    expect(heard).toEqual([]);
    registry.status = undefined;
    if (status === undefined) await registry.start();
    await publishing;
    expect(await items()).toEqual([1, 2].map((total) => ['ann', order(total)]));
    expect(await reasons()).toEqual([]);
    await expect.poll(outage).toBeUndefined();
  });
});

describe("a foreign record's place, headers and trace", () => {
  test('reach grains on every silo, clients, and replays', async () => {
    const topic = await createTopic(server.brokers, { partitions: 2 });
    const [heard, atClient] = [[], []];
    let refusing = false;
    const cluster = testCluster((silo) => [listener(heard, { silo, refuses: () => refusing })], {
      providers: { default: kafkaStreams({ brokers: server.brokers, topic, namespace: 'orders', groupId: false }) },
    });
    const silos = await cluster.startAll('ab');
    const client = await cluster.connect(silos);
    await expect.poll(async () => new Set(await placesOf(client, 'listener')).size).toBe(2);
    await client.stream(Orders, 'k3').subscribe((_, event) => atClient.push(event));
    const producer = await foreignProducer(server.brokers);
    const headers = { traceparent: TRACEPARENT, tracestate: 'a=b', twice: ['1', '2'], binary: Buffer.of(0xff) };
    const produce = async () => {
      await producer.send({
        topic,
        messages: range(20).map((n) => ({ key: `k${n}`, value: `${n}`, partition: 1, headers })),
      });
      await silos[0].drain();
    };
    const expected = (offset) => ({
      context: { traceparent: TRACEPARENT, tracestate: 'a=b' },
      record: {
        topic,
        partition: 1,
        offset,
        headers: { traceparent: TRACEPARENT, tracestate: 'a=b', twice: '2' },
        rawHeaders: [
          ['traceparent', TRACEPARENT],
          ['tracestate', 'a=b'],
          ['twice', '1'],
          ['twice', '2'],
          ['binary', Buffer.of(0xff)],
        ],
      },
    });
    await produce();
    refusing = true;
    await produce();
    refusing = false;
    const letters = await silos[0].deadLetters.list();
    expect(letters[0].record).toEqual(expected(20).record);
    for (const { id } of letters) await silos[1].deadLetters.replay(id);
    expect(heard.toSorted((a, b) => a.record.offset - b.record.offset)).toMatchObject(range(40).map(expected));
    expect(atClient).toMatchObject([3, 23].map(expected));
  });

  test('do not break up batches, and are bounded', async () => {
    const { silo, produce } = await start({ namespace: 'orders' });
    const traced = (n) => ({ traceparent: TRACEPARENT.replace('aa', `0${n}`) });
    const crowd = Object.fromEntries(range(300).map((n) => [`h${n}`, '']));
    const headers = [traced(1), traced(2), { traceparent: 'garbled' }, crowd];
    await produce(headers.map((each) => ({ key: 'k', value: '1', headers: each })));
    await silo.drain();
    const batches = [];
    await silo.stream(Orders, 'k').subscribe({ nextBatch: (_, events) => batches.push(events) }, { from: 'earliest' });
    await silo.drain();
    expect(batches.map((events) => events.map(({ context }) => context))).toEqual([
      [traced(1), traced(2), undefined, undefined],
    ]);
    expect(batches[0][3].record).toMatchObject({ truncated: true, rawHeaders: { length: 256 } });
  });
});

test('a publish sets headers, from a silo, a grain and a client', async () => {
  const topic = await createTopic(server.brokers);
  const heard = [];
  const cluster = testCluster(() => [listener(heard)], {
    providers: { default: kafkaStreams({ brokers: server.brokers, topic, groupId: false }) },
  });
  const silo = await cluster.start('a');
  const client = await cluster.connect([silo]);
  await silo.stream(Orders, 'k').next(1, { headers: { from: 'silo é' } });
  await client.stream(Orders, 'k').nextBatch([2], { headers: { from: 'client' } });
  await silo.grain('listener', 'k').send(3, { headers: { from: 'grain' } });
  await silo.drain();
  const senders = ['silo é', 'client', 'grain'];
  expect(heard.map(({ record }) => record.headers)).toEqual(senders.map((from) => ({ from })));
  expect((await consume(topic, 3)).map(({ headers }) => `${headers.from}`)).toEqual(senders);
});

test("a tombstone is a record with a null value, and its stream's complete mark", async () => {
  const { silo, topic, items } = await start({});
  await silo.stream(Orders, 'k').complete({ tombstone: true, headers: { why: 'erased' } });
  await silo.stream(Orders, 'k').complete();
  expect(await items()).toEqual(Array(2).fill(['k', 'complete']));
  expect(await consume(topic, 2)).toMatchObject([
    { value: null, headers: { why: Buffer.from('erased') } },
    { value: Buffer.alloc(0) },
  ]);
});

describe('a key function', () => {
  test('can give each partition a stream', async () => {
    const { produce, items } = await start(
      { namespace: 'orders', key: ({ partition }) => partition },
      { partitions: 2 },
    );
    await produce([{ value: '7', partition: 1 }]);
    expect(await items()).toEqual([['1', 7]]);
  });

  test('gives keyless records their streams, and its throw is a dead letter', async () => {
    const key = ({ key, value, headers, tombstone }) =>
      tombstone ? key : (headers.tenant ?? [value.shop, value.till]);
    const { produce, items, reasons } = await start({ namespace: 'orders', key, tombstones: 'complete' });
    await produce([
      { value: '{"shop":"a","till":1}' },
      { value: 'garbled' },
      { value: '{}' },
      { value: '2', headers: { tenant: 't' } },
      { key: 't', value: null },
    ]);
    expect(await items()).toEqual([
      ['["a","1"]', { shop: 'a', till: 1 }],
      ['t', 2],
      ['t', 'complete'],
    ]);
    expect(await reasons()).toEqual(Array(2).fill(expect.stringContaining('gave no key')));
  });

  test('needs a namespace, and no other source of keys', () => {
    const options = { brokers: server.brokers, topic: 't', key: () => 'k' };
    expect(() => kafkaStreams(options)).toThrow('set namespace too');
    expect(() => kafkaStreams({ ...options, namespace: 'n', keyField: 'f' })).toThrow('set only one');
  });
});

describe('records that carry our headers', () => {
  /** What a grain's publish of an item with a Date leaves in a topic, under another namespace than the readers'. */
  async function ourRecord(namespace = 'upstream') {
    const { silo, topic } = await start({});
    await silo.stream(defineStream(namespace), 'k').next({ at: new Date(0) }, { id: 'once' });
    return (await consume(topic, 1))[0];
  }
  const derived = (record) => range(3).map((n) => ({ ...record, value: JSON.stringify({ at: n }) }));
  const three = range(3).map((at) => ['k', { at }]);

  test.each([
    ["the topic's namespace", 'upstream', { namespace: 'orders' }],
    ["the header's, if the topic has none", 'orders', {}],
  ])('on other values are each delivered, untouched, to %s', async (_, namespace, options) => {
    const { produce, items } = await start(options);
    await produce(derived(await ourRecord(namespace)));
    expect(await items()).toEqual(three);
  });

  test("unchanged, in a topic that others write, go to that topic's namespace", async () => {
    const record = await ourRecord();
    const { produce, items } = await start({ namespace: 'orders' });
    await produce([record, record]);
    expect(await items()).toEqual(Array(2).fill(['k', { at: new Date(0) }]));
  });

  test('in a mirror are still ours', async () => {
    const record = await ourRecord('orders');
    const { produce, items } = await start({});
    await produce([record, record]);
    expect(await items()).toEqual([['k', { at: new Date(0) }]]);
  });

  test.each([
    ['own', three.slice(0, 1)],
    ['foreign', three],
  ])("and no check are read as uncheckedRecords '%s' says", async (uncheckedRecords, expected) => {
    const { produce, items } = await start({ namespace: 'orders', uncheckedRecords });
    await produce(derived({ key: 'k', headers: { 'millrace-namespace': 'orders', 'millrace-id': 'once' } }));
    expect(await items()).toEqual(expected);
  });
});
