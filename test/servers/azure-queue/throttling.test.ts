import { defineStream, memoryStore } from 'millrace';
import { azureQueueOutput, azureQueueSender, azureQueueStreams } from 'millrace/azure-queue';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { entry } from '../../contracts/log.ts';
import { newContext } from '../../contracts/store.ts';
import { privateAzuriteServer } from '../support/azurite.ts';
import { customerSilo, Orders, upTo } from '../support/counting.ts';
import { faultyProxy, foreignQueue } from './support.ts';

const MAX_BODY_BYTES = 131_584;
let server = null;

beforeAll(async () => {
  server = await privateAzuriteServer();
});
afterAll(() => server?.stop());

const sorted = (numbers) => numbers.toSorted((left, right) => left - right);
const textsIn = async (queue) => (await queue.take()).map(({ messageText }) => messageText);
const onSends = (fate) => faultyProxy(server, (method, _, body) => (method === 'POST' ? fate(`${body}`) : undefined));

async function openOutput(queue, connectionString, options = {}) {
  const [context, store] = [newContext(), memoryStore()];
  await store.open(context);
  const provider = azureQueueOutput({ connectionString, queue: queue.name, encoding: 'text', ...options });
  const log = provider.createLog({ ...context, store, name: 'out' });
  await log.open();
  onTestFinished(() => log.close());
  return { log, logger: context.logger };
}

describe('throttling', () => {
  test('is waited out by a start, a send, a receive and a delete', async () => {
    const queue = foreignQueue(server);
    const answers = Object.fromEntries(['PUT', 'POST', 'GET', 'DELETE'].map((method) => [method, [503, 500, 429]]));
    const receipts = [];
    const connectionString = await faultyProxy(server, (method, path) => {
      if (method === 'DELETE') receipts.push(path);
      const status = answers[method].shift();
      return status && { status };
    });
    const sender = await azureQueueSender({ connectionString, queue: queue.name });
    await sender.stream(Orders, 'ada').next({ n: 1 });
    const providers = { default: azureQueueStreams({ connectionString, queues: [queue.name] }) };
    const { silo, numbers } = await customerSilo({ store: memoryStore(), providers });
    await silo.drain();
    expect([await numbers('ada'), await queue.count(), Object.values(answers).flat()]).toEqual([[1], 0, []]);
    expect(new Set(receipts).size).toBe(1);
  });

  test('is given up at the timeout, or at once if the server asks for a longer pause', async () => {
    let [tries, answer] = [0, { status: 503 }];
    const connectionString = await onSends(() => ++tries && answer);
    const sender = await azureQueueSender({ connectionString, queue: foreignQueue(server).name, timeoutMs: 1000 });
    const began = performance.now();
    await expect(sender.stream(Orders, 'ada').next({ n: 1 })).rejects.toThrow(/LOG_UNAVAILABLE.*503/);
    expect(performance.now() - began).toBeGreaterThanOrEqual(1000);
    expect(tries).toBeLessThan(9);
    [tries, answer] = [0, { status: 503, headers: { 'retry-after': '60' } }];
    await expect(sender.stream(Orders, 'ada').next({ n: 1 })).rejects.toThrow(/LOG_UNAVAILABLE/);
    expect(tries).toBe(1);
  });
});

describe('an output whose append fails', () => {
  const numbered = (count) => upTo(count).map((n) => entry('k', `${n}`, { id: `${n}` }));

  test('reports the leading entries, and sends none again that the queue took', async () => {
    const queue = foreignQueue(server);
    let refused = /<MessageText>[37]</;
    const connectionString = await onSends((body) => (refused?.test(body) ? 'refuse' : undefined));
    const { log } = await openOutput(queue, connectionString, { timeoutMs: 1000 });
    await expect(log.append(0, numbered(10))).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE', appended: [0, 1, 2] });
    refused = undefined;
    expect(await log.append(0, numbered(10).slice(3))).toHaveLength(7);
    expect(sorted((await textsIn(queue)).map(Number))).toEqual(upTo(10));
  });

  test('names the entry that Azure will never take', async () => {
    const connectionString = await onSends((body) => (body.includes('>2<') ? { status: 413 } : undefined));
    const { log } = await openOutput(foreignQueue(server), connectionString);
    await expect(log.append(0, numbered(4))).rejects.toMatchObject({ code: 'TOO_LARGE', appended: [0, 1] });
  });

  test('stops trying when it is closed', async () => {
    let tries = 0;
    const { log } = await openOutput(foreignQueue(server), await onSends(() => ++tries && 'refuse'), {
      timeoutMs: 120_000,
    });
    const appending = log.append(0, numbered(1)).catch((error) => error);
    await expect.poll(() => tries).toBeGreaterThan(0);
    await log.close();
    expect(await appending).toMatchObject({ code: 'LOG_UNAVAILABLE', appended: [] });
  });
});

describe("text stays within Azure's limit on a request", () => {
  const likeAzure = () => onSends((body) => (Buffer.byteLength(body) > MAX_BODY_BYTES ? { status: 413 } : undefined));

  test('when a sender packs it, and an event that cannot is refused before any is sent', async () => {
    const queue = foreignQueue(server);
    const sender = await azureQueueSender({ connectionString: await likeAzure(), queue: queue.name, encoding: 'text' });
    const stream = sender.stream(defineStream('notes'), 'k');
    await expect(stream.nextBatch(['small', '&'.repeat(30_000)])).rejects.toThrow(/TOO_LARGE.*after XML escaping/);
    const items = [...'"\'&<>é'].flatMap((char) => upTo(600).map(() => char.repeat(50)));
    await stream.nextBatch(items);
    const sent = (await textsIn(queue)).flatMap((text) => JSON.parse(text).events.map(({ item }) => item));
    expect(sent.sort()).toEqual(items.sort());
  });

  test('when an output sends it, by falling back on base64 with a warning', async () => {
    const queue = foreignQueue(server);
    const { log, logger } = await openOutput(queue, await likeAzure());
    const json = JSON.stringify('&'.repeat(30_000));
    await log.append(0, [entry('k', json)]);
    expect((await textsIn(queue)).map((text) => atob(text))).toEqual([json]);
    expect(logger.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining('base64') }]);
  });
});
