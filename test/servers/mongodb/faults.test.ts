import { Socket } from 'node:net';
import { inspect } from 'node:util';
import { mongoStore } from 'millrace/mongodb';
import { ChangeStream, MongoClient } from 'mongodb';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { LogCollection } from '../../../providers/mongodb/log-collection.ts';
import { entry, keepAll, readAll, textOf } from '../../contracts/log.ts';
import { newContext } from '../../contracts/store.ts';
import { freePort } from '../../support/scratch.ts';
import { customerSilo, Orders } from '../support/counting.ts';
import { privateMongoServer } from '../support/mongodb.ts';

const database = 'millrace';
const put = (key, version, text = 'v') => ({ key, version, fence: 0, value: Buffer.from(text) });
const remove = (key, version) => ({ key, version, fence: 0, value: undefined });
const versions = async (store, keys) => (await store.read(keys)).map((record) => record?.version);
// The write is applied, and the server then says that it failed.
const LANDS_AND_FAILS = { writeConcernError: { code: 64, errmsg: 'waiting for replication timed out' } };

let server = null;
let client = null;

beforeAll(async () => {
  server = await privateMongoServer();
  client = await MongoClient.connect(server.url);
});

afterAll(async () => {
  await client?.close();
  await server?.stop();
});

/** A store with a connection of its own, as another process would have. Fail points reach it by its `appName`. */
async function openStore(context, { appName = 'subject', url = server.url, ...options } = {}) {
  const store = mongoStore({ url: `${url}&appName=${appName}`, database, ...options });
  await store.open(context);
  onTestFinished(() => store.close());
  return store;
}

async function openLog(context, { retention = {}, ...options } = {}) {
  const store = await openStore(context, options);
  const log = store.log('events', { partitions: 2, retention: { ...keepAll, ...retention } });
  await log.open();
  onTestFinished(() => log.close());
  return log;
}

const records = ({ serviceId }) => client.db(database).collection(`records.${serviceId}`);
const packs = ({ serviceId }) => client.db(database).collection(`log.${serviceId}/events`);
const admin = (command) => client.db('admin').command(command);

/** Resolves with a function that waits until the fail point has been reached. */
async function fail(command, mode, data) {
  const { count } = await admin({
    configureFailPoint: 'failCommand',
    mode,
    data: { failCommands: [command], appName: 'subject', ...data },
  });
  onTestFinished(() => admin({ configureFailPoint: 'failCommand', mode: 'off' }).then(() => {}));
  return () => admin({ waitForFailPoint: 'failCommand', timesEntered: count + 1, maxTimeMS: 30_000 });
}

async function follow(log, from, count) {
  const seen = [];
  for (let at = from; seen.length < count; ) {
    const { entries, next } = await log.read(0, { from: at, wait: true });
    seen.push(...entries);
    at = next;
  }
  return seen;
}

describe('a write whose outcome is unknown', () => {
  test.each([
    ['landed', LANDS_AND_FAILS],
    ['did not land', { closeConnection: true }],
  ])('is applied once when it %s', async (_, data) => {
    const store = await openStore(newContext());
    await store.write([put('changed', 0), put('deleted', 0)]);
    const reached = await fail('update', { times: 1 }, data);
    expect(await store.write([put('new', 0), put('changed', 1), remove('deleted', 1)])).toEqual([true, true, true]);
    await reached();
    expect(await versions(store, ['new', 'changed', 'deleted'])).toEqual([1, 2, undefined]);
  });

  test('is not called durable while the write concern fails, even beside a conflict', async () => {
    const store = await openStore(newContext());
    await fail('update', 'alwaysOn', LANDS_AND_FAILS);
    await expect(store.write([put('a', 0), put('b', 7)])).rejects.toMatchObject({ code: 'STORE_UNAVAILABLE' });
  });

  test("does not take another writer's record for its own", async () => {
    const context = newContext();
    const [store, other] = [await openStore(context), await openStore(context, { appName: 'other' })];
    await other.write([put('k', 0)]);
    await other.write([put('k', 1, 'theirs')]);
    await fail('update', { times: 1 }, LANDS_AND_FAILS);
    await expect(store.write([put('k', 1, 'ours')])).rejects.toThrow(/fate is unknown/);
    expect(Buffer.from((await store.read(['k']))[0].value).toString()).toBe('theirs');
  });

  test.each([
    ['landed', LANDS_AND_FAILS],
    ['did not land', { closeConnection: true }],
  ])('appends once when it %s', async (_, data) => {
    const log = await openLog(newContext());
    const reached = await fail('insert', { times: 1 }, data);
    expect(await log.append(0, [entry('k', 'a'), entry('k', 'b')])).toEqual([0, 1]);
    await reached();
    expect((await readAll(log, 0)).map(textOf)).toEqual(['a', 'b']);
  });

  test("does not take another writer's pack for its own", async () => {
    const context = newContext();
    const [log, other] = [await openLog(context), await openLog(context, { appName: 'other' })];
    await log.append(0, [entry('k', 'first')]);
    await other.append(0, [entry('k', 'theirs')]);
    await fail('insert', { times: 1 }, LANDS_AND_FAILS);
    expect(await log.append(0, [entry('k', 'ours')])).toEqual([2]);
    expect((await readAll(log, 0)).map(textOf)).toEqual(['first', 'theirs', 'ours']);
  });
});

describe('records', () => {
  test('a stale writer cannot bring back a record after its tombstone has gone', async () => {
    const context = newContext();
    const store = await openStore(context);
    await store.write([put('k', 0)]);
    await store.write([remove('k', 1)]);
    expect((await records(context).deleteMany({ deletedAt: { $lte: new Date(8e15) } })).deletedCount).toBe(1);
    expect(await store.write([put('k', 1)])).toEqual([false]);
    expect(await records(context).countDocuments()).toBe(0);
  });

  test('a record made again over its tombstone does not expire with it', async () => {
    const context = newContext();
    const store = await openStore(context);
    for (const write of [put('k', 0), remove('k', 1), put('k', 0)]) await store.write([write]);
    expect(await records(context).findOne({ _id: 'k' })).not.toHaveProperty('deletedAt');
  });

  test('creates, changes, deletes and conflicts share one command', async () => {
    const store = await openStore(newContext());
    await store.write([put('a', 0), put('b', 0), put('c', 0)]);
    const updates = async () => (await admin({ serverStatus: 1 })).metrics.commands.update.total;
    await fail('find', 'alwaysOn', { errorCode: 2 });
    const before = await updates();
    const writes = [put('a', 1), put('b', 5), remove('c', 1), put('d', 0), put('e', 1), remove('f', 1)];
    expect(await store.write(writes)).toEqual([true, false, true, true, false, false]);
    expect((await updates()) - before).toBe(1);
  });

  test('documents of a newer format are refused', async () => {
    const context = newContext();
    const [store, log] = [await openStore(context), await openLog(context)];
    await store.write([put('k', 0)]);
    await log.append(0, [entry('k')]);
    await records(context).updateMany({}, { $set: { format: 2 } });
    await packs(context).updateOne({ offset: 0 }, { $set: { format: 2 } });
    await expect(store.read(['k'])).rejects.toMatchObject({ code: 'FORMAT_TOO_NEW' });
    await expect(log.read(0, { from: 0 })).rejects.toMatchObject({ code: 'FORMAT_TOO_NEW' });
    await packs(context).updateOne({ _id: 'head' }, { $set: { format: 2 } });
    await expect(openLog(context)).rejects.toMatchObject({ code: 'FORMAT_TOO_NEW' });
  });
});

describe('a log that several share', () => {
  test('gives racing writers dense offsets, and a live reader each entry in its place', async () => {
    const context = newContext();
    const [reader, ...writers] = await Promise.all([0, 1, 2, 3, 4].map(() => openLog(context)));
    const following = follow(reader, 0, 4 * 30 * 2);
    const expected = [];
    await Promise.all(
      writers.map(async (log, writer) => {
        for (let round = 0; round < 30; round++) {
          const texts = [`${writer}.${round}a`, `${writer}.${round}b`];
          const offsets = await log.append(
            0,
            texts.map((text) => entry('k', text)),
          );
          for (const [n, offset] of offsets.entries()) expected[offset] = texts[n];
        }
      }),
    );
    const seen = await following;
    expect(seen.map(textOf)).toEqual(expected);
    expect(seen.map((each) => each.offset)).toEqual([...expected.keys()]);
  });

  test('lets a slow writer in beside one that never pauses', async () => {
    const context = newContext();
    const [slow, fast] = [await openLog(context), await openLog(context, { appName: 'other' })];
    await fail('insert', 'alwaysOn', { blockConnection: true, blockTimeMS: 40 });
    let done = false;
    const hammering = (async () => {
      while (!done) await fast.append(0, [entry('k', 'fast')]);
    })();
    const appending = slow.append(0, [entry('k', 'slow')]).finally(() => {
      done = true;
    });
    const [[offset]] = await Promise.all([appending, hammering]);
    expect(textOf((await fast.read(0, { from: offset })).entries[0])).toBe('slow');
  });

  test('refuses a writer that stalled until retention freed its offset, and never serves its pack', async () => {
    const context = newContext();
    const stalled = await openLog(context);
    const other = await openLog(context, { appName: 'other', retention: { maxBytes: 1000 } });
    const { insert } = LogCollection.prototype;
    const stall = vi.spyOn(LogCollection.prototype, 'insert').mockImplementationOnce(async function (...args) {
      await other.append(0, [entry('k', 'x'.repeat(2000))]);
      await other.append(0, [entry('k', 'kept')]);
      await vi.waitUntil(async () => (await packs(context).countDocuments({ offset: 0 })) === 0, 30_000);
      return insert.apply(this, args);
    });
    onTestFinished(() => stall.mockRestore());
    // Its pack reaches past the one that retention keeps.
    const late = stalled.append(0, [entry('k', 'late'), entry('k', 'late'), entry('k', 'late')]).catch((e) => e);
    expect(await late).toMatchObject({ code: 'LOG_UNAVAILABLE', message: expect.stringMatching(/retention passed/) });
    expect(await stalled.bounds(0)).toMatchObject({ start: 1, end: 2 });
    await expect(stalled.read(0, { from: 0 })).rejects.toMatchObject({ code: 'OFFSET_OUT_OF_RANGE' });
    expect(await stalled.append(0, [entry('k', 'again')])).toEqual([2]);
    expect((await readAll(other, 0)).map(textOf)).toEqual(['kept', 'again']);
  });

  test('reports a pack that was deleted by hand, and a collection that was dropped', async () => {
    const context = newContext();
    const log = await openLog(context);
    for (const text of ['a', 'b', 'c']) await log.append(0, [entry('k', text)]);
    await packs(context).deleteOne({ offset: 1 }, { writeConcern: { w: 'majority' } });
    expect((await log.read(0, { from: 0 })).next).toBe(1);
    await expect(log.read(0, { from: 1 })).rejects.toMatchObject({ code: 'CORRUPT_DATA' });
    await packs(context).drop({ writeConcern: { w: 'majority' } });
    await expect(log.append(0, [entry('k')])).rejects.toMatchObject({ code: 'LOG_REPLACED' });
    expect(await (await openLog(context)).bounds(0)).toEqual({ start: 0, end: 0 });
  });

  test("works on a standalone server, which has no change streams to tell of another's append", async () => {
    const standalone = await privateMongoServer({ standalone: true });
    onTestFinished(standalone.stop);
    const context = newContext();
    const [reader, writer] = [
      await openLog(context, { url: standalone.url }),
      await openLog(context, { url: standalone.url }),
    ];
    for (const offset of [0, 1]) {
      const following = follow(reader, offset, 1);
      await writer.append(0, [entry('k', `news ${offset}`)]);
      expect((await following).map(textOf)).toEqual([`news ${offset}`]);
    }
    expect(context.logger.lines[0].message).toMatch(/not a replica set/);
  });
});

describe('a document that someone damaged', () => {
  const majority = { writeConcern: { w: 'majority' } };
  const corrupt = (words) => ({ code: 'CORRUPT_DATA', message: expect.stringContaining(words) });

  test('fails its own grain, and none that is read or due with it', async () => {
    const context = newContext();
    const start = () => customerSilo({ ...context, store: mongoStore({ url: server.url, database }) });
    const harms = [
      { value: 'text' },
      { value: null },
      { value: Buffer.of(1, 0x92) },
      { format: 'x' },
      { version: '1' },
    ];
    const first = await start();
    for (const key of ['sound', ...harms.keys()]) await first.silo.stream(Orders, key).next({ n: 1 });
    await first.silo.drain();
    await first.silo.stop();
    for (const [key, harm] of harms.entries()) {
      await records(context).updateOne({ _id: `grain/customer/${key}` }, { $set: { ...harm, shard: 9999, dueAt: 1 } });
    }
    await records(context).insertOne({ _id: 7, shard: 9999, dueAt: 1 }, majority);

    const { numbers } = await start();
    const answers = ['sound', ...harms.keys()].map((key) => numbers(key).catch((error) => error));
    expect(await Promise.all(answers)).toMatchObject([[1], ...harms.map((_, key) => corrupt(`grain/customer/${key}`))]);
    expect(await (await openStore(context)).due(9999, 1, { limit: 10 })).toHaveLength(harms.length);
  });

  test('stops the reader at its pack, and no other, until it is restored', async () => {
    const context = newContext();
    const log = await openLog(context);
    for (const text of ['a', 'b', 'c']) await log.append(0, [entry('k', text)]);
    const sound = await packs(context).findOne({ offset: 1 });
    const blocks = [null, [], ['text'], [Buffer.of(1, 0, 1, 0, 0, 0xff)], [sound.blocks[0], sound.blocks[0]]];
    for (const harm of [...blocks.map((each) => ({ blocks: each })), { end: 1 }, { end: 1e9 }, { timestamp: 'x' }]) {
      await packs(context).replaceOne({ offset: 1 }, { ...sound, ...harm }, majority);
      expect(await log.read(0, { from: 0 })).toMatchObject({ entries: [{ offset: 0 }], next: 1 });
      await expect(log.read(0, { from: 1 })).rejects.toMatchObject(corrupt('offset 1 of partition 0'));
      expect(await log.read(0, { from: 2 })).toMatchObject({ entries: [{ offset: 2 }], next: 3 });
    }
    await packs(context).replaceOne({ offset: 1 }, sound, majority);
    await log.append(0, [entry('k', 'd')]);
    expect((await readAll(log, 0)).map(textOf)).toEqual(['a', 'b', 'c', 'd']);
  });

  test('does not make retention drop the packs after it', async () => {
    const context = newContext();
    const log = await openLog(context);
    for (const text of ['a', 'b', 'c']) await log.append(0, [entry('k', text)]);
    await packs(context).updateOne({ offset: 0 }, { $set: { end: 1e9, timestamp: 1 } });
    await packs(context).updateOne({ offset: 1 }, { $set: { timestamp: 2 } }, majority);
    await openLog(context, { retention: { maxAgeMs: 3_600_000 } });
    await expect.poll(() => packs(context).countDocuments({ offset: 0 })).toBe(0);
    expect((await readAll(log, 0)).map(textOf)).toEqual(['c']);
  });

  test('is not appended to, nor taken for the head', async () => {
    const context = newContext();
    await (await openLog(context)).append(0, [entry('k')]);
    await packs(context).updateOne({ offset: 0 }, { $set: { end: '1' } }, majority);
    const log = await openLog(context);
    await expect(log.append(0, [entry('k')])).rejects.toMatchObject(corrupt('offset 0 of partition 0'));
    expect(await log.append(1, [entry('k')])).toEqual([0]);
    const sound = await packs(context).findOne({ _id: 'head' });
    for (const harm of [{ partitions: 1e9 }, { partitions: 0 }, { starts: null }, { starts: { 0: { end: 'x' } } }]) {
      await packs(context).replaceOne({ _id: 'head' }, { ...sound, ...harm }, majority);
      await expect(openLog(context)).rejects.toMatchObject(corrupt('The head'));
    }
  });
});

describe('a start that fails', () => {
  const everything = (error) => inspect(error, { depth: null, showHidden: true });
  const refusal = (url) =>
    mongoStore({ url, database, timeoutMs: 500 })
      .open(newContext())
      .catch((error) => error);

  test('names a server that is down or refuses the password, and hides the password', async () => {
    for (const port of [await freePort(), server.port]) {
      const error = await refusal(`mongodb://ada:s3cr%40t-word@127.0.0.1:${port}/?directConnection=true`);
      expect(error).toMatchObject({ code: 'STORE_UNAVAILABLE', message: expect.stringContaining(`127.0.0.1:${port}`) });
      expect(everything(error)).not.toMatch(/s3cr|t-word/);
    }
  });

  test.each(['s3cr:t-word', 's3cr/t-word', 's3cr%t-word', 's3cr?t-word'])(
    'hides the password %s, which makes the URL malformed',
    async (password) => {
      const error = await refusal(`mongodb://ada:${password}@127.0.0.1:${server.port}/`);
      expect(error.code).toBe('INVALID_OPTION');
      expect(everything(error)).not.toMatch(/s3cr|t-word/);
    },
  );

  test('names a wrong option', () => {
    expect(() => mongoStore({ url: server.url })).toThrow(/options.database is required/);
    expect(() => mongoStore({ uri: server.url, database })).toThrow(/Did you mean "url"/);
    expect(() => mongoStore({ url: server.url, database: 'a.b' })).toThrow(/options.database must be/);
  });

  test('says what to install when the driver is missing', async () => {
    vi.doMock('mongodb', () => Promise.reject(new Error("Cannot find package 'mongodb'")));
    onTestFinished(() => vi.doUnmock('mongodb'));
    expect((await refusal(server.url)).message).toMatch(/^DRIVER_MISSING: .*npm install mongodb/);
  });
});

test('calls to a frozen server fail in bounded time, and work again when it thaws', async () => {
  const context = newContext();
  const [store, log] = [await openStore(context, { timeoutMs: 1000 }), await openLog(context, { timeoutMs: 1000 })];
  await server.freeze();
  const calls = [store.read(['k']), store.write([put('k', 0)]), log.append(0, [entry('k')])];
  const outcomes = await Promise.allSettled([...calls, log.read(1, { from: 0, wait: true })]);
  server.thaw();
  expect(outcomes.map((each) => each.reason?.code.split('_')[0])).toEqual(['STORE', 'STORE', 'LOG', 'LOG']);
  await expect.poll(() => store.read(['other'])).toEqual([undefined]);
  await expect.poll(() => log.bounds(1)).toEqual({ start: 0, end: 0 });
});

test('a request whose socket dies before it is sent is given up, and leaves its place in the pool', async () => {
  const url = `${server.url}&maxPoolSize=1`;
  const context = newContext();
  // Creating the collection may take longer than the subject waits.
  await openStore(context);
  const store = await openStore(context, { url, timeoutMs: 500 });
  const { write } = Socket.prototype;
  let doomed = '';
  const spy = vi.spyOn(Socket.prototype, 'write').mockImplementation(function (bytes, ...rest) {
    if (doomed !== '' && this.remotePort === server.port && bytes.includes(doomed)) {
      doomed = '';
      this.destroy();
    }
    return write.call(this, bytes, ...rest);
  });
  onTestFinished(() => spy.mockRestore());

  doomed = 'first-key';
  await expect(store.read(['first-key'])).rejects.toThrow(/STORE_UNAVAILABLE.*no answer within/);
  doomed = 'second-key';
  await store.write([put('second-key', 0)]).catch(() => {});
  expect(doomed).toBe('');
  await expect.poll(() => store.read(['first-key'])).toEqual([undefined]);
});

test("a reader whose change stream hangs still hears of another's appends", async () => {
  const context = newContext();
  const [writer, reader] = [await openLog(context), await openLog(context, { timeoutMs: 500 })];
  const spy = vi.spyOn(ChangeStream.prototype, 'tryNext').mockImplementation(() => new Promise(() => {}));
  onTestFinished(() => spy.mockRestore());
  const seen = [];
  void follow(reader, 0, 1).then((entries) => seen.push(...entries));
  await expect.poll(() => spy.mock.calls.length).toBe(1);
  await writer.append(0, [entry('k', 'news')]);
  await expect.poll(() => seen.map(textOf)).toEqual(['news']);
});
