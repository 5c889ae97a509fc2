import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { entry, logContract, readAll, textOf } from '../../contracts/log.ts';
import { consoleConsume, uniqueTopic } from '../support/kafka.ts';
import {
  createLog,
  createTopic,
  deleteTopic,
  foreignProducer,
  intercept,
  nextEntries,
  openLog,
  range,
  refusing,
  trimTopic,
  useKafka,
  withAdmin,
} from './support.ts';

const server = useKafka();

async function setup({ partitions }) {
  const [{ brokers }, topic] = [server, uniqueTopic()];
  return {
    create: () => createLog({ brokers, topic, partitions }),
    trim: (partition, before) => trimTopic(brokers, topic, partition, before),
    recreate: () => deleteTopic(brokers, topic),
  };
}

logContract('kafkaStreams', setup, { keepsFaults: true });

describe('the topic', () => {
  test('is created once when several silos start together', async () => {
    const topic = uniqueTopic();
    const opened = await Promise.all(range(4).map(() => openLog(server.brokers, { topic, partitions: 5 })));
    expect(opened.map(({ info }) => info)).toEqual(range(4).map(() => ({ ...opened[0].info, partitions: 5 })));
  });

  test('is refused with more replicas than there are brokers', async () => {
    const opening = openLog(server.brokers, { replicationFactor: 99 });
    await expect(opening).rejects.toThrow(/INVALID_OPTION.*replicationFactor/);
  });

  test('is reported as missing once deleted, and as replaced once created again', async () => {
    const { brokers } = server;
    const { log, topic } = await openLog(brokers);
    await log.append(0, [entry('k', 'old')]);
    await deleteTopic(brokers, topic);
    await expect(log.read(0, { from: 1 })).rejects.toThrow(/LOG_UNAVAILABLE.*UNKNOWN_TOPIC/);

    // The new topic is longer than the old, so offsets alone would not give it away.
    const fresh = await openLog(brokers, { topic });
    await fresh.log.append(0, [entry('k', 'new'), entry('k', 'new')]);
    for (const call of [
      () => log.read(0, { from: 1 }),
      () => log.read(0, { from: 1, wait: true }),
      () => log.bounds(0),
      () => log.offsetAt(0, 0),
      () => log.countPartitions(),
    ]) {
      await expect(call()).rejects.toMatchObject({ code: 'LOG_REPLACED' });
    }
  });
});

describe('writing', () => {
  test('follows max.message.bytes, and goes on when that is lowered', async () => {
    const topic = await createTopic(server.brokers, { config: { 'max.message.bytes': 50_000 } });
    const { log, info } = await openLog(server.brokers, { topic, compression: 'snappy' });
    expect(info.maxEntryBytes).toBe(50_000 - 512);
    const fields = { kind: 'complete', id: 'i', types: 't', floor: 2 ** 53 - 1, foreign: true, fault: 'f' };
    await log.append(0, [entry('k', '', { ...fields, payload: randomBytes(info.maxEntryBytes - 6) })]);

    const configEntries = [{ name: 'max.message.bytes', value: '5000' }];
    await withAdmin(server.brokers, (admin) =>
      admin.alterConfigs({ resources: [{ type: 2, name: topic, configEntries }] }),
    );
    const heavy = () => log.append(0, [entry('k', '', { payload: randomBytes(6000) })]).catch((error) => error.code);
    await expect.poll(heavy).toBe('TOO_LARGE');
    const entries = range(100).map((n) => entry(`${n}`, '', { payload: randomBytes(1000) }));
    const offsets = await log.append(0, entries);
    const read = await readAll(log, 0, { from: offsets[0] });
    expect(read.map(({ key, offset }) => [key, offset])).toEqual(offsets.map((offset, n) => [`${n}`, offset]));
  });

  test('writes a batch once when its acknowledgement is lost', async () => {
    const { log } = await openLog(server.brokers);
    let sent = 0;
    intercept(async (name, _request, send) => {
      const answer = await send();
      if (name === 'Produce' && ++sent <= 2) throw new Error('The answer was lost');
      return answer;
    });
    expect(await log.append(0, [entry('k', 'a'), entry('k', 'b')])).toEqual([0, 1]);
    expect(await log.append(0, [entry('k', 'c')])).toEqual([2]);
    expect([sent, (await readAll(log, 0)).map(textOf)]).toEqual([4, ['a', 'b', 'c']]);
  });

  test('does not take a new batch for a repeat of one whose append failed after landing', async () => {
    const { log } = await openLog(server.brokers, { timeoutMs: 1500 });
    await log.append(0, [entry('k', 'a')]);
    let losing = true;
    intercept(async (name, _request, send) => {
      const answer = await send();
      if (name === 'Produce' && losing) throw new Error('The answer was lost');
      return answer;
    });
    await expect(log.append(0, [entry('k', 'b')])).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' });
    losing = false;
    expect(await log.append(0, [entry('k', 'c')])).toEqual([2]);
    expect((await readAll(log, 0)).map(textOf)).toEqual(['a', 'b', 'c']);
  });

  test('becomes a new producer when the broker has forgotten the old one', async () => {
    const { log } = await openLog(server.brokers);
    await log.append(0, [entry('k', 'a')]);
    const unknownProducer = 59;
    let sent = 0;
    intercept(async (name, request, send) =>
      name === 'Produce' && ++sent === 1 ? refusing(request, unknownProducer) : send(),
    );
    expect([await log.append(0, [entry('k', 'b')]), sent]).toEqual([[1], 2]);
  });

  test('compresses with each codec in a form that the Java consumer reads', async () => {
    const topic = await createTopic(server.brokers);
    const sizes = [];
    intercept((name, request, send) => {
      if (name === 'Produce') sizes.push(request.batches[0].batch.length);
      return send();
    });
    const values = [];
    for (const compression of ['gzip', 'snappy', 'lz4', 'zstd']) {
      const { log } = await openLog(server.brokers, { topic, compression });
      const texts = range(300).map((n) => `${compression} ${n} `.padEnd(1000, 'abc'));
      values.push(...texts);
      await log.append(
        0,
        texts.map((text) => entry('k', text)),
      );
      expect((await readAll(log, 0)).map(textOf)).toEqual(values);
    }
    expect(Math.max(...sizes)).toBeLessThan(50_000);
    expect((await consoleConsume(server.brokers, topic, values.length)).map(({ value }) => value)).toEqual(values);
  });
});

describe('reading', () => {
  test('fetches a backlog about once, in pages of a bounded size', async () => {
    const { log } = await openLog(server.brokers);
    let [written, fetched] = [0, 0];
    intercept(async (name, request, send) => {
      const answer = await send();
      if (name === 'Produce') written += request.batches[0].batch.length;
      if (name === 'Fetch') fetched += answer.partitions[0].bytes.length;
      return answer;
    });
    for (const _ of range(100))
      await log.append(
        0,
        range(300).map(() => entry('k', 'x'.repeat(60))),
      );
    for (let from = 0; from < 30_000; ) {
      const { entries, next } = await log.read(0, { from, wait: true });
      expect([entries[0].offset, entries.length <= 1200]).toEqual([from, true]);
      from = next;
    }
    expect(fetched / written).toBeLessThan(1.05);
  });

  test('serves more waiting reads than it has connections, and settles back to long polls', async () => {
    const partitions = range(24);
    const { log } = await openLog(server.brokers, { partitions: partitions.length });
    const polls = new Set();
    intercept(async (name, request, send) => {
      if (name === 'Fetch') polls.add(request);
      return send().finally(() => polls.delete(request));
    });
    const polled = (isWanted) =>
      [...polls].filter(isWanted).flatMap(({ positions }) => positions.map((at) => at.partition));
    const waiting = [];
    for (const partition of partitions) {
      waiting.push(nextEntries(log, partition, 0));
      await expect.poll(() => polled(() => true), { interval: 1 }).toContain(partition);
    }
    expect(polls.size).toBeLessThanOrEqual(9);

    await log.append(23, [entry('k', '23')]);
    await waiting[23];
    await log.append(0, [entry('k', '0')]);
    await expect.poll(() => polled(({ waitMs }) => waitMs > 1000).length).toBe(22);
    await Promise.all(partitions.slice(1, -1).map((partition) => log.append(partition, [entry('k', `${partition}`)])));
    expect((await Promise.all(waiting)).map(([first]) => textOf(first))).toEqual(partitions.map(String));
  });

  test('gives every partition its batches when they are larger than a fetch', async () => {
    const topic = await createTopic(server.brokers, { partitions: 3, config: { 'max.message.bytes': 4_000_000 } });
    const { log } = await openLog(server.brokers, { topic });
    for (const partition of range(3)) await log.append(partition, [entry(`${partition}`, 'x'.repeat(3_000_000))]);
    const pages = await Promise.all(range(3).map((partition) => log.read(partition, { from: 0, wait: true })));
    expect(pages.map(({ entries }) => entries.map(({ key }) => key))).toEqual([['0'], ['1'], ['2']]);
  });

  test('stops at an open transaction, and passes it when it is aborted', async () => {
    const { log, topic } = await openLog(server.brokers, { namespace: 'ns' });
    const producer = await foreignProducer(server.brokers, { transactionalId: topic, maxInFlightRequests: 1 });
    const transaction = await producer.transaction();
    await transaction.send({ topic, messages: [{ key: 'k', value: 'aborted' }] });
    expect(await log.bounds(0)).toEqual({ start: 0, end: 0, epoch: 0 });
    expect(await log.read(0, { from: 0 })).toEqual({ entries: [], next: 0 });

    await log.append(0, [entry('k', 'ours')]);
    expect(await log.bounds(0)).toEqual({ start: 0, end: 2, epoch: 0 });
    const reading = readAll(log, 0);
    await transaction.abort();
    expect((await reading).map(textOf)).toEqual(['ours']);
  });

  test('leaves out aborted transactions that interleave with committed ones, from any offset', async () => {
    const { log, topic } = await openLog(server.brokers, { namespace: 'ns' });
    const producers = await Promise.all(
      range(2).map((n) =>
        foreignProducer(server.brokers, { transactionalId: `${topic}-${n}`, maxInFlightRequests: 1 }),
      ),
    );
    for (const round of range(3)) {
      const open = [await producers[round % 2].transaction(), await producers[(round + 1) % 2].transaction()];
      for (const part of 'ab') {
        await open[0].send({ topic, messages: [{ key: 'k', value: `${round}${part}` }] });
        await open[1].send({ topic, messages: [{ key: 'k', value: 'aborted' }] });
      }
      await open[0].commit();
      await open[1].abort();
    }
    await expect.poll(() => log.bounds(0)).toEqual({ start: 0, end: 18, epoch: 0 });
    const all = await readAll(log, 0);
    expect(all.map(textOf)).toEqual(['0a', '0b', '1a', '1b', '2a', '2b']);
    for (const from of range(18)) expect(await readAll(log, 0, { from })).toEqual(all.filter((e) => e.offset >= from));
  });
});

describe('records that others write', () => {
  async function entriesOf(options, messages) {
    const { log, topic } = await openLog(server.brokers, options);
    await (await foreignProducer(server.brokers)).send({ topic, messages });
    return readAll(log, 0);
  }
  const outcomes = (entries) => entries.map(({ key, fault }) => fault ?? key);
  const saying = (words) => expect.stringContaining(words);

  test('get distinct stream keys for distinct record keys', async () => {
    const keys = [[0xff], [0xfe], '\ufffd', 'bytes:ff', '\ufeffa', 'a', [0, 0, 0, 1], 'k'.repeat(4097), '', null];
    const messages = keys.map((key) => ({ key: key === null ? null : Buffer.from(key), value: '1' }));
    expect(outcomes(await entriesOf({ namespace: 'ns' }, messages))).toEqual([
      ...['bytes:ff', 'bytes:fe', '\ufffd', 'bytes:62797465733a6666', '\ufeffa', 'a', '\0\0\0\x01'],
      ...[saying('limit is 4096'), saying('no key'), saying('no key')],
    ]);
  });

  test('give their key from a field only when it is exact', async () => {
    const ids = ['"a"', '42', '9007199254740993', '1.5', '""', '"\\ud800"', '{}', 'null', '["eu",7]'];
    const values = [
      ...ids.map((id) => `{"customer":{"id":${id}}}`),
      '{"customer.id":"flat"}',
      'null',
      '{',
      Buffer.of(34, 255, 34),
    ];
    const entries = await entriesOf(
      { namespace: 'ns', keyField: 'customer.id' },
      values.map((value) => ({ value })),
    );
    expect(outcomes(entries)).toEqual([
      ...['a', '42', ...range(5).map(() => saying('is not a key')), saying('no field'), '["eu","7"]'],
      ...['flat', saying('no field'), saying('cannot be decoded'), saying('cannot be decoded')],
    ]);
  });

  test('may end their stream with a tombstone, and keep their own id and time', async () => {
    const headers = {
      'millrace-id': 'order-1',
      'millrace-kind': 'error',
      'millrace-floor': '0',
      'millrace-types': '[]',
    };
    const messages = [
      { key: 'k', value: '1', headers, timestamp: '1700000000000' },
      { key: 'k', value: null, timestamp: '1600000000000' },
    ];
    expect(await entriesOf({ namespace: 'ns', tombstones: 'complete' }, messages)).toMatchObject([
      { foreign: true, kind: 'item', id: 'order-1', floor: undefined, types: undefined, timestamp: 1_700_000_000_000 },
      { foreign: true, kind: 'complete', key: 'k', fault: undefined, timestamp: 1_600_000_000_000 },
    ]);
  });

  test('are flagged, never stalled on, when they garble our headers or were not expected', async () => {
    const ours = (headers, key: string | Buffer = 'k') => ({
      key,
      value: '1',
      headers: { 'millrace-namespace': 'ns', ...headers },
    });
    const entries = await entriesOf({}, [
      ours({ 'millrace-namespace': Buffer.of(0xff) }),
      ours({ 'millrace-namespace': '' }),
      ours({ 'millrace-kind': 'other' }),
      ours({ 'millrace-id': 'i'.repeat(513) }),
      ours({}, Buffer.of(0xff)),
      { key: 'k', value: '1' },
      ...['-1', 'NaN', '', '9'.repeat(400)].map((floor) => ours({ 'millrace-floor': floor })),
    ]);
    expect(outcomes(entries)).toEqual([
      ...['not a namespace', 'not a namespace', 'is unknown', 'limit is 512', 'no key', 'Set the namespace'].map(
        saying,
      ),
      ...'kkkk',
    ]);
    expect(entries.filter(({ floor }) => floor !== undefined)).toEqual([]);
  });
});
