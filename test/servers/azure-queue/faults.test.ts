import { setTimeout as delay } from 'node:timers/promises';
import { defineStream, memoryStore } from 'millrace';
import { azureQueueSender, azureQueueStreams } from 'millrace/azure-queue';
import { mongoStore } from 'millrace/mongodb';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { privateAzuriteServer } from '../support/azurite.ts';
import { customerSilo, Orders, persist, upTo } from '../support/counting.ts';
import { privateMongoServer } from '../support/mongodb.ts';
import { faultyProxy, foreignQueue } from './support.ts';

let server = null;

beforeAll(async () => {
  server = await privateAzuriteServer();
});
afterAll(() => server?.stop());

const sorted = (numbers) => numbers.toSorted((left, right) => left - right);
const said = (logger, pattern) => logger.lines.filter((line) => pattern.test(line.message)).length;

function provider(queue, options = {}) {
  const routing = { queues: [queue.name], namespace: 'orders', keyField: 'customer', visibilityMs: 2000 };
  return azureQueueStreams({ connectionString: server.connectionString, ...routing, ...options });
}

const reading = (queue, options = {}) => ({ store: memoryStore(), providers: { default: provider(queue, options) } });

test('slow handlers and failing deletes leave 300 effects and an empty queue', async () => {
  const queue = foreignQueue(server);
  await queue.send(...upTo(300).map((n) => JSON.stringify({ customer: n % 10, n })));
  // Every tenth message has all deletes refused until it has been received again, which changes its receipt.
  const firstPaths = new Map();
  const redelivered = new Set();
  const connectionString = await faultyProxy(server, (method, path) => {
    if (method !== 'DELETE') return undefined;
    const [message] = path.split('?');
    if (!firstPaths.has(message)) firstPaths.set(message, firstPaths.size % 10 === 0 ? path : undefined);
    if (firstPaths.get(message) === path) return 'refuse';
    if (firstPaths.get(message) !== undefined) redelivered.add(message);
    return undefined;
  });
  const { silo, numbers, logger } = await customerSilo(reading(queue, { connectionString }), () => delay(100));
  await expect.poll(queue.count, { interval: 200 }).toBe(0);
  await silo.drain();
  expect(sorted((await Promise.all(upTo(10).map(numbers))).flat())).toEqual(upTo(300));
  expect(redelivered.size).toBe(30);
  expect(said(logger, /is failing/)).toBeGreaterThan(0);
});

test('a send and a receive whose answers are lost count once', async () => {
  const queue = foreignQueue(server);
  const lose = new Set(['POST']);
  const connectionString = await faultyProxy(server, (method, path) =>
    path.includes('/messages') && lose.delete(method) ? 'lose' : undefined,
  );
  const sender = await azureQueueSender({ connectionString, queue: queue.name });
  await sender.stream(Orders, 'ada').next({ n: 0 });
  expect(await queue.count()).toBe(2);
  const { silo, numbers } = await customerSilo(reading(queue, { connectionString }));
  await silo.drain();
  lose.add('GET');
  await sender.stream(Orders, 'ada').next({ n: 1 });
  await silo.drain();
  expect([await numbers('ada'), lose.size, await queue.count()]).toEqual([[0, 1], 0, 0]);
});

function storeWithHook(beforeAppend) {
  const store = memoryStore();
  const logOf = store.log.bind(store);
  store.log = (...args) => {
    const log = logOf(...args);
    const append = log.append.bind(log);
    log.append = async (partition, entries) => {
      beforeAppend();
      return append(partition, entries);
    };
    return log;
  };
  return store;
}

test('a message stays in the queue until the log has it', async () => {
  const queue = foreignQueue(server);
  await queue.send('{"customer":"ada","n":0}');
  let down = true;
  const store = storeWithHook(() => {
    if (down) throw new Error('the log is down');
  });
  const { silo, numbers, logger } = await customerSilo({ ...reading(queue, { visibilityMs: 60_000 }), store });
  await expect.poll(() => said(logger, /Azure queue .* is failing/)).toBe(1);
  expect(await queue.count()).toBe(1);
  down = false;
  await silo.drain();
  expect([await numbers('ada'), await queue.count()]).toEqual([[0], 0]);
});

test("a message that comes again counts once, however far MongoDB's log has moved on", async () => {
  const [queue, mongo] = [foreignQueue(server), await privateMongoServer()];
  onTestFinished(mongo.stop);
  const start = (options = {}) =>
    customerSilo({ ...reading(queue, options), store: mongoStore({ url: mongo.url, database: 'millrace' }) });
  await queue.send('{"customer":"ada","n":0}');
  const sender = await azureQueueSender({ connectionString: server.connectionString, queue: queue.name });
  await sender.stream(Orders, 'ada').nextBatch([{ n: 1 }, { n: 2 }]);

  const connectionString = await faultyProxy(server, (method) => (method === 'DELETE' ? 'refuse' : undefined));
  const first = await start({ connectionString });
  await expect.poll(() => first.numbers('ada')).toEqual([0, 1, 2]);
  await first.silo.stream(defineStream('noise'), 'ada').nextBatch(upTo(101_000));
  await first.silo.stop();
  // This one was received before too, by a silo that died before it appended.
  await queue.send('{"customer":"ada","n":3}');
  await queue.client.receiveMessages({ numberOfMessages: 32, visibilityTimeout: 1 });

  const { silo, numbers } = await start();
  await silo.drain();
  expect([await numbers('ada'), await queue.count()]).toEqual([[0, 1, 2, 3], 0]);
});

test('a queue that is deleted is made again', async () => {
  const queue = foreignQueue(server);
  const { numbers } = await customerSilo(reading(queue, { maxPollMs: 50 }));
  await queue.client.delete();
  await expect.poll(() => queue.client.exists()).toBe(true);
  await queue.client.sendMessage('{"customer":"ada","n":0}');
  await expect.poll(() => numbers('ada')).toEqual([0]);
});

// Unlike Azure, Azurite saves nothing when it is killed. There the producer sends everything again, under the same ids.
test.each(['SIGTERM', 'SIGKILL'])('every event counts once when Azurite gets %s under load', async (signal) => {
  const own = await privateAzuriteServer({ persistent: signal === 'SIGTERM' });
  onTestFinished(own.stop);
  const { connectionString } = own;
  const queue = foreignQueue(own);
  const { silo, numbers, logger } = await customerSilo(reading(queue, { connectionString, maxPollMs: 50 }));
  const stream = (await azureQueueSender({ connectionString, queue: queue.name })).stream(Orders, 'ada');
  const send = (n) => persist(() => stream.next({ n }, { id: `${n}` }));
  let [sent, done] = [0, false];
  const producers = upTo(4).map(async () => {
    while (!done) await send(sent++);
  });
  const progress = async () => {
    const target = (await numbers('ada')).length + 100;
    await expect.poll(async () => (await numbers('ada')).length, { interval: 50 }).toBeGreaterThan(target);
  };

  await progress();
  await own.kill(signal);
  await expect.poll(() => said(logger, /is failing/)).toBeGreaterThan(0);
  await own.start();
  await progress();
  done = true;
  await Promise.all(producers);
  if (signal === 'SIGKILL') await Promise.all(upTo(sent).map(send));
  await silo.drain();
  expect(sorted(await numbers('ada'))).toEqual(upTo(sent));
  expect(said(logger, /works again/)).toBeGreaterThan(0);
});
