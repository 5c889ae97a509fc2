import { cp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { compareTokens } from 'millrace';
import { markMongoRestored, mongoStore } from 'millrace/mongodb';
import { MongoClient } from 'mongodb';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { LogCollection } from '../../../providers/mongodb/log-collection.ts';
import { entry, keepAll, readAll, textOf } from '../../contracts/log.ts';
import { newContext } from '../../contracts/store.ts';
import { freePort, scratchDir } from '../../support/scratch.ts';
import { customerSilo, Orders, upTo } from '../support/counting.ts';
import { privateMongoServer, uniqueDatabase } from '../support/mongodb.ts';

const HOUR_MS = 3_600_000;
const YEAR_MS = 365 * 24 * HOUR_MS;
const majority = { writeConcern: { w: 'majority' } };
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

const admin = (command) => client.db('admin').command(command);
const packs = ({ serviceId }) => client.db('millrace').collection(`log.${serviceId}/events`);

async function openStore(context, options = {}) {
  const store = mongoStore({ url: server.url, database: 'millrace', ...options });
  await store.open(context);
  onTestFinished(() => store.close());
  return store;
}

async function openLog(context, { retention = {}, ...options } = {}) {
  const log = (await openStore(context, options)).log('events', {
    partitions: 2,
    retention: { ...keepAll, ...retention },
  });
  await log.open();
  onTestFinished(() => log.close());
  return log;
}

describe('a start', () => {
  test.each([
    'readPreference=secondaryPreferred&MAXSTALENESSSECONDS=120',
    'readPreference=nearest&readPreferenceTags=region:eu&readpreferencetags=',
    'w=0&readConcernLevel=local&retryWrites=false&appName=a%20b%2Bc',
  ])('takes a URL with %s', async (settings) => {
    const log = await openLog(newContext(), { url: `${server.url}&${settings}` });
    await log.append(0, [entry('k', 'a')]);
    expect((await readAll(log, 0)).map(textOf)).toEqual(['a']);
  });

  test('refuses the database local for a new service, and warns one that is there', async () => {
    const context = newContext();
    for (const _ of ['first', 'again']) {
      await expect(openStore(context, { database: 'local' })).rejects.toThrow(/INVALID_OPTION.*never replicates/);
    }
    const record = { _id: 'k', format: 1, version: 1, fence: 0, value: Buffer.from('kept') };
    await client.db('local').command({ insert: `records.${context.serviceId}`, documents: [record] });
    const [kept] = await (await openStore(context, { database: 'local' })).read(['k']);
    expect(Buffer.from(kept.value).toString()).toBe('kept');
    expect(context.logger.lines).toMatchObject([{ level: 'warn', message: expect.stringMatching(/never replicates/) }]);
  });
});

test('with default options, requests and starts wait out an election, but not a server that is down', async () => {
  const urls = [server.url, `mongodb://127.0.0.1:${server.port}/?replicaSet=rs0`];
  const logs = await Promise.all(urls.map((url) => openLog(newContext(), { url })));
  const nowhere = `mongodb://127.0.0.1:${await freePort()}`;
  await admin({ replSetStepDown: 7, force: true, secondaryCatchUpPeriodSecs: 0 });
  const waiting = Promise.all([
    ...logs.map((log) => log.append(0, [entry('k')])),
    ...urls.map(async (url) => (await openLog(newContext(), { url })).append(0, [entry('k')])),
  ]);
  const refused = openStore(newContext(), { url: nowhere }).catch((error) => error.message);
  expect(await Promise.race([refused, waiting])).toMatch(/STORE_UNAVAILABLE.*ECONNREFUSED/);
  expect(await waiting).toEqual([[0], [0], [0], [0]]);
});

describe("a silo's clock that is wrong for a while", () => {
  /** Resolves once retention has begun two more passes, so that one whole pass has run. */
  async function retentionPass() {
    const spy = vi.spyOn(LogCollection.prototype, 'oldest');
    await expect.poll(() => spy.mock.calls.length).toBeGreaterThan(1);
    spy.mockRestore();
  }

  test.each([
    ['ahead', YEAR_MS],
    ['behind', -YEAR_MS],
  ])('by being a year %s, even at a start, spoils no stamp and ages no event', async (_, skewMs) => {
    const [context, { now }, began] = [newContext(), Date, Date.now()];
    const running = await openLog(context);
    await running.append(0, [entry('k', 'before')]);
    const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + skewMs);
    onTestFinished(() => clock.mockRestore());
    await running.append(1, [entry('k', 'running')]);
    await running.close();
    const started = await openLog(context, { retention: { maxAgeMs: HOUR_MS } });
    await started.append(0, [entry('k', 'started')]);
    if (skewMs > 0) await retentionPass();
    clock.mockRestore();
    await started.append(0, [entry('k', 'after')]);

    const all = [...(await readAll(started, 0)), ...(await readAll(started, 1))];
    expect(all.map(textOf)).toEqual(['before', 'started', 'after', 'running']);
    expect(all.filter(({ timestamp }) => Math.abs(timestamp - began) > 60_000)).toEqual([]);
    expect(context.logger.lines[0].message).toMatch(/clock and MongoDB's disagree/);
  });

  test('has left stamps in the future, which are brought back so that time and retention work again', async () => {
    const context = newContext();
    const first = await openLog(context);
    for (const partition of [0, 0, 1]) await first.append(partition, [entry('k', 'old')]);
    await first.close();
    await packs(context).updateMany({ offset: { $gte: 0 } }, { $inc: { timestamp: YEAR_MS } }, majority);

    const log = await openLog(context);
    await log.append(0, [entry('k', 'early')]);
    const from = Date.now() + 1;
    await expect.poll(() => Date.now()).toBeGreaterThan(from);
    const [late] = await log.append(0, [entry('k', 'late')]);
    expect([await log.offsetAt(0, from), await log.offsetAt(0, Date.now() + 1)]).toEqual([late, late + 1]);
    await openLog(context, { retention: { maxAgeMs: 200 } });
    await expect.poll(() => packs(context).countDocuments({ offset: { $gte: 0 } })).toBe(0);
  });
});

describe('a backup', () => {
  async function copyUnderLock(to) {
    await admin({ fsync: 1, lock: true });
    const filter = (path) => !/(mongod\.lock|diagnostic\.data)$/.test(path);
    await cp(server.dir, to, { recursive: true, filter }).finally(() => admin({ fsyncUnlock: 1 }));
  }

  async function restore(from) {
    await server.kill();
    await rm(server.dir, { recursive: true });
    await cp(from, server.dir, { recursive: true });
    await server.start();
  }

  test('taken under load is consistent, and no token is given out twice however often it is restored', async () => {
    const [where, backup] = [{ url: server.url, database: uniqueDatabase() }, join(scratchDir(), 'backup')];
    const start = () => customerSilo({ store: mongoStore(where) });
    const first = await start();
    const stream = first.silo.stream(Orders, 'ada');
    const tokens = [await stream.next({ n: 0 })];
    let copied = false;
    const copying = copyUnderLock(backup).finally(() => (copied = true));
    while (!copied) tokens.push(await stream.next({ n: tokens.length }));
    await copying;
    const lost = await stream.next({ n: -1 });
    await first.silo.stop();

    let latest = lost;
    for (const round of [1000, 2000]) {
      await restore(backup);
      expect(await markMongoRestored(where)).toEqual(['log.default/default']);
      const { silo, numbers } = await start();
      const restored = silo.stream(Orders, 'ada');
      const fresh = await restored.nextBatch([{ n: round }, { n: round + 1 }]);
      expect(compareTokens(fresh[0], latest)).toBe(1);
      const heard = { all: [], resumed: [], last: [] };
      const starts = { all: { from: 'earliest' }, resumed: { after: latest }, last: { last: 3 } };
      for (const name in starts) await restored.subscribe(({ n }) => void heard[name].push(n), starts[name]);
      await silo.drain();
      const all = [...upTo(heard.all.length - 2), round, round + 1];
      expect(all[0]).toBe(0);
      expect(heard).toEqual({ all, resumed: all.slice(-2), last: all.slice(-3) });
      expect([await numbers('ada'), await silo.deadLetters.list()]).toEqual([all, []]);
      expect((await silo.status()).providers.default.lag).toBe(0);
      await silo.stop();
      latest = fresh[1];
    }
  });

  test('is marked for one service, whose retention then crosses the gap, and a wrong name is refused', async () => {
    const [context, other, where] = [newContext(), newContext(), { url: server.url, database: 'millrace' }];
    await (await openLog(context)).append(0, [entry('k', 'x'.repeat(2000))]);
    const untouched = await openLog(other);
    await markMongoRestored({ ...where, serviceId: context.serviceId });
    expect(await untouched.bounds(0)).toEqual({ start: 0, end: 0 });
    const log = await openLog(context, { retention: { maxAgeMs: 200 } });
    const [offset] = await log.append(0, [entry('k')]);
    expect([offset > 2 ** 40, offset < 2 ** 51]).toEqual([true, true]);
    await expect.poll(() => log.bounds(0)).toMatchObject({ start: offset + 1, end: offset + 1 });
    await expect(markMongoRestored({ ...where, serviceId: 'nobody' })).rejects.toThrow(/holds no service "nobody"/);
  });
});
