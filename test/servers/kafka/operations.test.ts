import { randomBytes } from 'node:crypto';
import { createRequire } from 'node:module';
import { CompressionCodecs, CompressionTypes, Kafka, logLevel } from 'kafkajs';
import { kafkaTopics } from 'millrace/kafka';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { entry, readAll, textOf } from '../../contracts/log.ts';
import { recordingLogger } from '../../support/scratch.ts';
import { uniqueTopic } from '../support/kafka.ts';
import { runJava } from '../support/kafka-install.ts';
import { kafkaSilo } from './grains.ts';
import {
  createTopic,
  deleteTopic,
  foreignProducer,
  intercept,
  nextEntries,
  offerVersions,
  openLog,
  range,
  refusing,
  useKafka,
  warnings,
  withAdmin,
} from './support.ts';

const server = useKafka();

const saying = (words) => expect.stringContaining(words);
const failureOf = (promise) => promise.then(expect.unreachable, (error) => error);
const entries = (count) => range(count).map((n) => entry('k', `${n}`));

/** Counts the provider's requests by name. */
function countRequests() {
  const counts = {};
  intercept((name, _request, send) => {
    counts[name] = (counts[name] ?? 0) + 1;
    return send();
  });
  return counts;
}

describe('older brokers', () => {
  // By request key: Produce, Fetch, ListOffsets, Metadata, InitProducerId, OffsetForLeaderEpoch and DescribeConfigs.
  const EVENT_HUBS = { 0: 7, 1: 6, 3: 5 };
  const OLDEST = { 0: 3, 1: 4, 2: 2, 3: 4, 22: null, 23: null, 32: null };

  test.each([
    ['Event Hubs', EVENT_HUBS],
    ['the oldest that will do', OLDEST],
    ['Kafka 1.1', { 0: 5, 1: 7, 2: 2, 3: 5, 23: null }],
    ['Kafka 2.1', { 0: 7, 1: 10, 2: 4, 3: 7, 23: 2 }],
    ['Kafka 2.4', { 0: 8, 1: 11, 2: 5, 3: 9 }],
  ])('are written and read in the versions of %s', async (_name, versions) => {
    offerVersions(versions);
    const topic = await createTopic(server.brokers, { partitions: 2 });
    const { log, info } = await openLog(server.brokers, { topic });
    expect(info).toMatchObject({ partitions: 2, incarnation: saying(topic) });
    const waiting = nextEntries(log, 1, 0);
    expect(await log.append(1, entries(2))).toEqual([0, 1]);
    const epoch = versions[3] >= 7 ? 0 : undefined;
    expect((await waiting).map((read) => [textOf(read), read.epoch])).toEqual(range(2).map((n) => [`${n}`, epoch]));
    expect(await log.bounds(1)).toEqual({ start: 0, end: 2, epoch });
    expect([await log.offsetAt(1, 0), await log.endOfEpoch(1, 0)]).toEqual([0, epoch === undefined ? undefined : 2]);
    await expect(log.read(1, { from: 3 })).rejects.toMatchObject({ code: 'OFFSET_OUT_OF_RANGE' });
  });

  test('that lack OffsetForLeaderEpoch give no end of an epoch', async () => {
    offerVersions({ 23: null });
    expect(await (await openLog(server.brokers)).log.endOfEpoch(0, 0)).toBeUndefined();
  });

  test('are refused by the name of the request that is too old', async () => {
    offerVersions({ 3: 3 });
    await expect(openLog(server.brokers)).rejects.toThrow(/Metadata from 4 to 7, and .* offers 0 to 3/);
  });

  test('that have no idempotent producers are never sent a batch twice', async () => {
    offerVersions(OLDEST);
    const { log } = await openLog(server.brokers, { topic: await createTopic(server.brokers), timeoutMs: 2000 });
    intercept(async (name, _request, send) => {
      const answer = await send();
      if (name === 'Produce') throw new Error('The answer was lost');
      return answer;
    });
    await expect(log.append(0, entries(1))).rejects.toThrow(/LOG_UNAVAILABLE.*answer was lost/);
    expect((await readAll(log, 0)).map(textOf)).toEqual(['0']);
  });

  test('hold the same log as newer ones that give it an id, unlike a topic that is created again', async () => {
    const { brokers } = server;
    const upgrade = offerVersions(EVENT_HUBS);
    const { info: named, topic } = await openLog(brokers);
    upgrade();
    const { info: withId } = await openLog(brokers, { topic });
    const { info: other } = await openLog(brokers);
    expect([withId.continues(named.incarnation), named.continues(withId.incarnation)]).toEqual([true, true]);
    expect([other.continues(named.incarnation), named.continues(`elsewhere.${topic}`)]).toEqual([false, false]);
    await deleteTopic(brokers, topic);
    expect((await openLog(brokers, { topic })).info.continues(withId.incarnation)).toBe(false);
  });
});

describe('a failed append', () => {
  test('has written once all that came before a record which the topic has become too small for', async () => {
    const { log, topic } = await openLog(server.brokers);
    const configEntries = [{ name: 'max.message.bytes', value: '5000' }];
    await withAdmin(server.brokers, (admin) =>
      admin.alterConfigs({ resources: [{ type: 2, name: topic, configEntries }] }),
    );
    const heavy = entry('k', '', { payload: randomBytes(6000) });
    const probe = await openLog(server.brokers, { topic });
    await expect.poll(() => probe.log.append(0, [heavy]).catch((error) => error.code)).toBe('TOO_LARGE');
    const { end } = await log.bounds(0);

    const error = await failureOf(log.append(0, [...entries(200), heavy, entry('k', 'after')]));
    expect(error).toMatchObject({ code: 'TOO_LARGE', appended: range(200).map((n) => end + n) });
    expect((await readAll(log, 0, { from: end })).map(textOf)).toEqual(range(200).map(String));
  });

  test("narrows a broker's INVALID_RECORD down to its record", async () => {
    const { log } = await openLog(server.brokers);
    intercept(async (name, request, send) =>
      name === 'Produce' && request.batches[0].batch.includes('unwelcome') ? refusing(request, 87) : send(),
    );
    const error = await failureOf(log.append(0, [...entries(9), entry('k', 'unwelcome'), ...entries(5)]));
    expect(error).toMatchObject({ code: 'INVALID_EVENT', appended: range(9) });
    expect((await readAll(log, 0)).map(textOf)).toEqual(range(9).map(String));
  });

  test('blames no record when an earlier send of it may have been written', async () => {
    const { log } = await openLog(server.brokers);
    let sent = 0;
    intercept(async (name, request, send) => {
      if (name !== 'Produce') return send();
      if (++sent > 1) return refusing(request, 10);
      await send();
      throw new Error('The answer was lost');
    });
    expect(await failureOf(log.append(0, entries(1)))).toMatchObject({ code: 'LOG_UNAVAILABLE', appended: [] });
  });

  test('tells what was written before an outage', async () => {
    const topic = await createTopic(server.brokers, { config: { 'max.message.bytes': 3000 } });
    const { log } = await openLog(server.brokers, { topic, timeoutMs: 1000 });
    intercept(async (name, request, send) =>
      name === 'Produce' && request.batches[0].batch.includes('bbb') ? refusing(request, 19) : send(),
    );
    const [first, second] = ['a', 'b'].map((letter) => entry('k', letter.repeat(2000)));
    const error = await failureOf(log.append(0, [first, second]));
    expect(error).toMatchObject({ code: 'LOG_UNAVAILABLE', message: saying('NOT_ENOUGH_REPLICAS'), appended: [0] });
  });
});

test("the end falls back when the leader no longer has the silo's own appends", async () => {
  const { log } = await openLog(server.brokers);
  await log.append(0, entries(5));
  intercept(async (name, _request, send) => {
    const answer = await send();
    if (name !== 'ListOffsets') return answer;
    return { partitions: answer.partitions.map((one) => ({ ...one, offset: Math.min(one.offset, 2) })) };
  });
  expect(await log.bounds(0)).toMatchObject({ start: 0, end: 2 });
});

describe('a missing topic', () => {
  const exists = async (topic) => (await withAdmin(server.brokers, (admin) => admin.listTopics())).includes(topic);

  test('is refused when createTopic is false, which opens one that exists', async () => {
    const topic = uniqueTopic();
    await expect(openLog(server.brokers, { topic, createTopic: false })).rejects.toThrow(/does not exist/);
    expect(await exists(topic)).toBe(false);
    await createTopic(server.brokers, { topic });
    expect((await openLog(server.brokers, { topic, createTopic: false })).info.partitions).toBe(1);
  });

  test.each([
    [{ namespace: 'ns' }, [saying('Check its name')]],
    [{ namespace: 'ns', createTopic: true }, []],
    [{}, []],
  ])('is created, with a warning only if others should have done it: %j', async (options, expected) => {
    const { logger, topic } = await openLog(server.brokers, options);
    expect([await exists(topic), warnings(logger)]).toEqual([true, expected]);
  });

  test('is created with topicConfig, and not if the brokers refuse that', async () => {
    const { info } = await openLog(server.brokers, { topicConfig: { 'max.message.bytes': 20_512 } });
    expect(info.maxEntryBytes).toBe(20_000);
    const opening = openLog(server.brokers, { topicConfig: { 'retention.mss': 1 } });
    await expect(opening).rejects.toThrow(/INVALID_OPTION.*topicConfig \(retention\.mss\)/);
  });
});

test('a compacted topic is warned of at the first publish, unless it is allowed or refused', async () => {
  const topic = await createTopic(server.brokers, { config: { 'cleanup.policy': 'compact,delete' } });
  const { log, logger } = await openLog(server.brokers, { topic });
  expect(warnings(logger)).toEqual([]);
  for (const _ of range(2)) await log.append(0, entries(1));
  expect(warnings(logger)).toEqual([saying('compacted')]);

  const allowed = await openLog(server.brokers, { topic, allowCompaction: true });
  await allowed.log.append(0, entries(1));
  expect(warnings(allowed.logger)).toEqual([]);
  await expect(openLog(server.brokers, { topic, allowCompaction: false })).rejects.toThrow(/INVALID_OPTION.*compacted/);
});

describe("a consumer's group", () => {
  /** A topic of two partitions with ten records in the first, where a kafkajs consumer has committed `offset`. */
  async function consumed(offset, { stays = false } = {}) {
    const { brokers } = server;
    const topic = await createTopic(brokers, { partitions: 2 });
    const messages = range(10).map((n) => ({ key: 'k', value: `${n}`, partition: 0 }));
    await (await foreignProducer(brokers)).send({ topic, messages });
    const group = uniqueTopic('group');
    const consumer = new Kafka({ brokers, logLevel: logLevel.NOTHING }).consumer({
      groupId: group,
      maxWaitTimeInMs: 20,
    });
    onTestFinished(() => consumer.disconnect());
    const joined = new Promise((resolve) => consumer.on(consumer.events.GROUP_JOIN, resolve));
    await consumer.subscribe({ topic });
    await consumer.run({ autoCommit: false, eachMessage: async () => {} });
    await joined;
    const stands = async () => {
      const [{ partitions }] = await withAdmin(brokers, (admin) =>
        admin.fetchOffsets({ groupId: group, topics: [topic] }),
      );
      return Number(partitions.find(({ partition }) => partition === 0).offset);
    };
    // kafkajs drops a commit in silence until the consumer is running, which after a restart is later than its join.
    const commit = () => consumer.commitOffsets([{ topic, partition: 0, offset: `${offset}` }]);
    await expect.poll(() => commit().then(stands)).toBe(offset);
    if (!stays) await consumer.disconnect();
    return { topic, group, stands, consumer };
  }

  test('gives the first offsets, and is left as it was', async () => {
    const { topic, group, stands } = await consumed(7);
    const { log, logger } = await openLog(server.brokers, { topic, fromGroup: group });
    expect([await log.firstOffset(0), await log.firstOffset(1)]).toEqual([7, undefined]);
    await log.reportProgress(0, 10);
    expect([await stands(), warnings(logger)]).toEqual([7, []]);
  });

  test('is refused as a start if it has no offsets and there is no from, or stands past the end', async () => {
    const group = uniqueTopic('group');
    const { log, topic } = await openLog(server.brokers, { groupId: group });
    await log.reportProgress(0, 11);
    const first = async (options) => (await openLog(server.brokers, { topic, ...options })).log.firstOffset(0);
    await expect(first({ fromGroup: group })).rejects.toThrow(/INVALID_OPTION.*offset 11 in partition 0/);
    await expect(first({ fromGroup: 'misspelt' })).rejects.toThrow(/INVALID_OPTION.*"misspelt" has no offsets/);
    expect(await first({ fromGroup: 'misspelt', from: 'latest' })).toBeUndefined();
  });

  test('is warned of as groupId and never moved back, though our own commits may be', async () => {
    const { topic, group, stands } = await consumed(7);
    const { log, logger } = await openLog(server.brokers, { topic, groupId: group });
    await log.reportProgress(0, 3);
    expect([await stands(), warnings(logger)]).toEqual([7, [saying('set fromGroup')]]);
    await log.reportProgress(0, 9);
    expect(await stands()).toBe(9);

    const later = await openLog(server.brokers, { topic, groupId: group });
    await later.log.reportProgress(0, 2);
    expect([await stands(), warnings(later.logger)]).toEqual([2, []]);
  });

  test('that still has a consumer is warned of, and left alone for a while once it refuses a commit', async () => {
    const { topic, group, stands, consumer } = await consumed(7, { stays: true });
    const { log, logger } = await openLog(server.brokers, { topic, groupId: group, fromGroup: group });
    await log.firstOffset(0);
    await expect(log.reportProgress(0, 8)).rejects.toThrow('UNKNOWN_MEMBER_ID');
    await consumer.disconnect();
    await expect(log.reportProgress(0, 9)).rejects.toThrow('UNKNOWN_MEMBER_ID');
    expect([await stands(), warnings(logger)]).toEqual([7, [saying('still has consumers'), saying('refuses')]]);
  });
});

describe('many partitions', () => {
  const PARTITIONS = 60;

  test('share the requests of a start', async () => {
    const topic = await createTopic(server.brokers, { partitions: PARTITIONS });
    const counts = countRequests();
    await kafkaSilo({ brokers: server.brokers, topic, namespace: 'orders' });
    expect(counts.ListOffsets).toBeLessThan(PARTITIONS);
    expect(counts.Metadata).toBeLessThan(PARTITIONS / 2);
  });

  test('share appends and reads, and one that is refused fails alone', async () => {
    const { log } = await openLog(server.brokers, {
      topic: await createTopic(server.brokers, { partitions: PARTITIONS }),
    });
    const all = range(PARTITIONS);
    const counts = countRequests();
    const appending = all.map((n) =>
      log.append(n, [entry('k', n === 30 ? 'x'.repeat(2 ** 20) : `${n}`)]).catch(({ code }) => code),
    );
    expect(await Promise.all(appending)).toEqual(all.map((n) => (n === 30 ? 'TOO_LARGE' : [0])));
    const reading = all.map((n) =>
      log.read(n, { from: n === 40 ? 5 : 0 }).then(
        ({ entries }) => entries.map(textOf),
        ({ code }) => code,
      ),
    );
    expect(await Promise.all(reading)).toEqual(all.map((n) => ({ 30: [], 40: 'OFFSET_OUT_OF_RANGE' })[n] ?? [`${n}`]));
    expect(counts.Produce).toBeLessThan(PARTITIONS / 3);
    expect(counts.Fetch).toBe(1);
  });

  test('each get a batch from reads that do not wait, though one answer cannot hold them all', async () => {
    const topic = await createTopic(server.brokers, { partitions: 3, config: { 'max.message.bytes': 4_000_000 } });
    const { log } = await openLog(server.brokers, { topic });
    for (const n of range(3)) await log.append(n, [entry(`${n}`, 'x'.repeat(1_500_000))]);
    const pages = await Promise.all(range(3).map((n) => log.read(n, { from: 0 })));
    expect(pages.map(({ entries }) => entries.map(({ key }) => key))).toEqual([['0'], ['1'], ['2']]);
  });
});

describe('kafkaTopics', () => {
  async function openAll(count) {
    const topics = Object.fromEntries(range(count).map((n) => [`t${n}`, { topic: uniqueTopic(), partitions: 1 }]));
    const providers = Object.entries(kafkaTopics({ brokers: server.brokers, topics }));
    const logs = providers.map(([name, provider]) =>
      provider.createLog({ name, serviceId: 'test', logger: recordingLogger() }),
    );
    for (const log of logs) onTestFinished(() => log.close());
    await Promise.all(logs.map((log) => log.open()));
    return logs;
  }

  test.each([
    ['ids', {}],
    ['names', { 0: 7, 1: 6, 3: 5 }],
  ])('serves topics by their %s over fewer connections than there are topics', async (_name, versions) => {
    offerVersions(versions);
    const used = {};
    intercept((name, _request, send, connection) => {
      used[name] = (used[name] ?? new Set()).add(connection);
      return send();
    });
    const logs = await openAll(12);
    const waiting = logs.map((log) => nextEntries(log, 0, 0));
    await Promise.all(logs.map((log, n) => log.append(0, [entry('k', `${n}`)])));
    expect((await Promise.all(waiting)).map((read) => read.map(textOf))).toEqual(range(12).map((n) => [`${n}`]));
    for (const name of ['Metadata', 'Fetch', 'Produce']) expect(used[name].size).toBeLessThan(12);
  });

  test('ends the reads of a log that closes and no others, and hangs up with the last', async () => {
    const used = new Set();
    intercept((name, _request, send, connection) => {
      if (name === 'Fetch') used.add(connection);
      return send();
    });
    const [first, second] = await openAll(2);
    const [ended, waiting] = [failureOf(first.read(0, { from: 0, wait: true })), nextEntries(second, 0, 0)];
    await expect.poll(() => used.size).toBe(1);
    await first.close();
    expect((await ended).message).toContain('is closed');
    await second.append(0, entries(1));
    expect((await waiting).map(textOf)).toEqual(['0']);
    await second.close();
    expect([...used].filter(({ isBroken }) => !isBroken)).toEqual([]);
  });

  test.each([
    [{ topics: { a: {} } }, 'kafkaTopics options.topics.a.topic is required'],
    [{ topics: { a: { topic: 'a', ssl: true } } }, 'topics.a has no option "ssl"'],
    [{ topics: { a: { topic: 'a', keyField: 'id' } } }, 'topics.a.keyField'],
    [{ topics: { a: { topic: 'a', topicConfig: { x: [] } } } }, 'topicConfig.x must be'],
    [{}, 'topics is required'],
  ])('refuses options by name: %j', (options, words) => {
    expect(() => kafkaTopics({ brokers: ['127.0.0.1:9092'], ...options })).toThrow(words);
  });
});

test('a quota is named, and holds up only the appends that passed it', async () => {
  const { brokers } = server;
  const clientId = uniqueTopic('client');
  const quota = `--alter --entity-type clients --entity-name ${clientId} --add-config producer_byte_rate=1000`;
  await runJava('kafka.admin.ConfigCommand', ['--bootstrap-server', brokers[0], ...quota.split(' ')]);
  const { log, logger } = await openLog(brokers, { topic: await createTopic(brokers), clientId, timeoutMs: 1500 });
  const append = () => log.append(0, [entry('k', 'x'.repeat(200_000))]).catch(({ message }) => message);
  await expect.poll(append).toMatch(new RegExp(`^LOG_UNAVAILABLE.*throttling the client "${clientId}".*quota`));
  expect(warnings(logger)).toEqual([saying('quota')]);
  const { end } = await log.bounds(0);
  expect([end > 0, (await readAll(log, 0)).length]).toEqual([true, end]);
});

test("an application's use of the same kafkajs and ours leave each other alone", async () => {
  const require = createRequire(import.meta.url);
  const classes = ['broker', 'network/connection', 'network/connectionPool', 'network/requestQueue'];
  const patched = () =>
    classes.flatMap((path) => {
      const loaded = require(`kafkajs/src/${path}`);
      return Object.entries(Object.getOwnPropertyDescriptors(loaded.prototype))
        .filter(([, { value }]) => typeof value === 'function' && !String(loaded).includes(String(value)))
        .map(([name]) => `${path}.${name}`);
    });
  const theirs = vi.spyOn(CompressionCodecs, CompressionTypes.Snappy);
  onTestFinished(() => theirs.mockRestore());
  const codecs = { ...CompressionCodecs };

  const { log, topic } = await openLog(server.brokers, { compression: 'snappy', namespace: 'ns' });
  await log.append(0, [entry('k', 'ours'.repeat(100))]);
  const producer = await foreignProducer(server.brokers);
  await producer.send({ topic, compression: CompressionTypes.GZIP, messages: [{ key: 'k', value: 'theirs' }] });
  expect((await readAll(log, 0)).map(textOf)).toEqual(['ours'.repeat(100), 'theirs']);
  expect(theirs).not.toHaveBeenCalled();
  expect([CompressionCodecs, patched()]).toEqual([codecs, []]);
  expect(() => CompressionCodecs[CompressionTypes.ZSTD]()).toThrow('not implemented');
});
