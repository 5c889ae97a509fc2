import { defineStream, memoryStore } from 'millrace';
import { azureQueueOutput, azureQueueSender, azureQueueStreams } from 'millrace/azure-queue';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { azuriteServer } from '../support/azurite.ts';
import { customerSilo, Orders, upTo } from '../support/counting.ts';
import { base64, foreignQueue } from './support.ts';

let server = null;

beforeAll(async () => {
  server = await azuriteServer();
});
afterAll(() => server?.stop());

const sorted = (numbers) => numbers.toSorted((left, right) => left - right);
const order = (n, customer = 'ada') => JSON.stringify({ customer, n });
const senderTo = (queue, options = {}) =>
  azureQueueSender({ connectionString: server.connectionString, queue: queue.name, ...options });

function reading(queues, options = {}) {
  const { connectionString } = server;
  const routing = { queues: queues.map((queue) => queue.name), namespace: 'orders', keyField: 'customer' };
  return {
    store: memoryStore(),
    providers: { default: azureQueueStreams({ connectionString, ...routing, ...options }) },
  };
}

describe('queues that others write', () => {
  test('are read from before the first start, in text and base64, and can be rewound', async () => {
    const queues = [foreignQueue(server), foreignQueue(server), foreignQueue(server)];
    await queues[0].send(...upTo(40).map((n) => order(n)), order(0, '<é & "😀">'));
    await queues[1].send(...upTo(40).map((n) => base64(order(40 + n))), base64(`\ufeff${order(80)}`));
    const { silo, numbers } = await customerSilo(reading(queues));
    await silo.drain();
    expect(sorted(await numbers('ada'))).toEqual(upTo(81));
    expect(await numbers('<é & "😀">')).toEqual([0]);
    expect(await Promise.all(queues.map((queue) => queue.count()))).toEqual([0, 0, 0]);

    const again = [];
    await silo.stream(Orders, 'ada').subscribe(({ n }) => void again.push(n), { from: 'earliest' });
    await expect.poll(() => again).toEqual(await numbers('ada'));
  });

  test('give dead letters with the raw bytes for garbage and invalid events, and deliver their neighbours', async () => {
    const queue = foreignQueue(server);
    const garbage = Buffer.from([0xff, 0xfe, 0, 1, 0x80]);
    const bad = ['{"customer":"ada","n":"two"}', 'not json!', '{"n":3}'];
    for (const text of [order(0), garbage.toString('base64'), order(1), ...bad, order(2)]) await queue.send(text);
    const { silo, numbers } = await customerSilo(reading([queue]));
    await silo.drain();
    expect(sorted(await numbers('ada'))).toEqual([0, 1, 2]);
    const letters = await silo.deadLetters.list();
    const reasons = letters.map(({ raw, error }) => [Buffer.from(raw).toString('latin1'), error.message]);
    expect(reasons).toHaveLength(4);
    expect(Object.fromEntries(reasons)).toEqual({
      [garbage.toString('latin1')]: expect.stringContaining('not UTF-8'),
      [bad[0]]: expect.stringContaining('fails its schema. n:'),
      [bad[1]]: expect.stringContaining('not JSON'),
      [bad[2]]: expect.stringContaining('no field "customer"'),
    });
    expect(await queue.count()).toBe(0);
  });

  test('give a dead letter for a plain message when no namespace is named', async () => {
    const queue = foreignQueue(server);
    await queue.send(order(0));
    const { silo } = await customerSilo(reading([queue], { namespace: undefined, keyField: undefined }));
    await silo.drain();
    expect(await silo.deadLetters.list()).toMatchObject([
      { error: { message: expect.stringMatching(/no namespace/) } },
    ]);
  });

  test('drain waits for a message that a dead silo left hidden, but not for one that is scheduled', async () => {
    const queue = foreignQueue(server);
    await queue.send(order(0));
    await queue.client.sendMessage(order(1), { visibilityTimeout: 3600 });
    const options = reading([queue], { visibilityMs: 2000 });
    expect((await queue.client.receiveMessages({ visibilityTimeout: 2 })).receivedMessageItems).toHaveLength(1);
    const { silo, numbers } = await customerSilo(options);
    await silo.drain();
    expect([await numbers('ada'), await queue.count()]).toEqual([[0], 1]);
  });
});

describe('a sender', () => {
  test.each(['base64', 'text'])('packs events into few %s messages that never expire', async (encoding) => {
    const queue = foreignQueue(server);
    const sender = await senderTo(queue, { encoding });
    const rich = { n: 0, at: new Date(5), tags: new Set([7n]), text: '\0<&>"\r\n \u0085\u2028\uffff\ud800😀' };
    const sends = upTo(2000).map((n) => sender.stream(Orders, 'ada').next({ n }));
    sends.push(sender.stream(Orders, ['a', 1]).nextBatch([rich, { n: 1 }]));
    await sender.close();
    const { peekedMessageItems: messages } = await queue.client.peekMessages({ numberOfMessages: 32 });
    await Promise.all(sends);
    expect(messages.length).toBeLessThanOrEqual(4);
    expect(messages.map((message) => message.expiresOn.getUTCFullYear())).toEqual(messages.map(() => 9999));
    expect(messages[0].messageText.startsWith('{')).toBe(encoding === 'text');
    await expect(sender.stream(Orders, 'ada').next({ n: 0 })).rejects.toThrow(/closed/);

    const { silo, numbers, orders } = await customerSilo(reading([queue]));
    await silo.drain();
    expect(sorted(await numbers('ada'))).toEqual(upTo(2000));
    expect(await orders(['a', 1])).toEqual([rich, { n: 1 }]);
  });

  test('sends nothing of a batch with an invalid event, and counts a repeated id once', async () => {
    const queue = foreignQueue(server);
    const stream = (await senderTo(queue)).stream(Orders, 'ada');
    await expect(stream.nextBatch([{ n: 9 }, { n: 'x' }])).rejects.toMatchObject({ code: 'INVALID_EVENT' });
    await expect(stream.next({ n: 9, run() {} })).rejects.toMatchObject({ code: 'NOT_STORABLE' });
    const { silo, numbers } = await customerSilo(reading([queue]));
    for (const to of [stream, stream, silo.stream(Orders, 'ada')]) {
      await to.next({ n: 0 }, { id: 'one' });
      await to.nextBatch([{ n: 1 }, { n: 2 }], { id: 'two' });
    }
    await silo.drain();
    expect(sorted(await numbers('ada'))).toEqual([0, 1, 2]);
  });

  test.each([
    ['base64', 49_152],
    ['text', 65_536],
  ])('in %s delivers up to %i bytes whole, and refuses more with that limit', async (encoding, limit) => {
    const queue = foreignQueue(server);
    const stream = (await senderTo(queue, { encoding })).stream(Orders, 'ada');
    const sized = (n, bytes) => ({ n, text: 'x'.repeat(bytes) });
    const refusal = await stream.next(sized(0, 70_000), { id: 'a' }).catch((error) => error);
    expect(refusal).toMatchObject({ code: 'TOO_LARGE', message: expect.stringContaining(`is ${limit} bytes`) });
    const room = 70_000 - (Number(/message of (\d+)/.exec(refusal.message)[1]) - limit);
    await expect(stream.next(sized(0, room + 1), { id: 'a' })).rejects.toMatchObject({ code: 'TOO_LARGE' });
    await expect(stream.nextBatch([sized(9, 1), sized(9, 3e6)])).rejects.toMatchObject({ code: 'TOO_LARGE' });
    await stream.next(sized(0, room), { id: 'a' });
    await stream.nextBatch([1, 2, 3].map((n) => sized(n, 40_000)));

    // A silo's own events go straight to the log, so the queue's limit is not theirs.
    const { silo, orders } = await customerSilo(reading([queue]));
    await silo.stream(Orders, 'ada').nextBatch([sized(4, 70_000), sized(5, 3e6)]);
    await silo.drain();
    const lengths = (await orders('ada')).toSorted((a, b) => a.n - b.n).map(({ text }) => text.length);
    expect(lengths).toEqual([room, 40_000, 40_000, 40_000, 70_000, 3e6]);
  });
});

describe('an output queue', () => {
  const Receipts = defineStream('receipts', { provider: 'out' });
  const output = (queue, options = {}) => ({
    out: azureQueueOutput({ connectionString: server.connectionString, queue: queue.name, ...options }),
  });

  test('gets what committed turns publish as plain messages, before and after a restart', async () => {
    const [queue, dataDir] = [foreignQueue(server), scratchDir()];
    const thrown = new Set();
    for (const round of [0, 1]) {
      const options = { dataDir, providers: output(queue), retry: { delayMs: 1 } };
      const { silo, logger } = await customerSilo(options, async ({ n }, grain) => {
        await grain.stream(Receipts, grain.key).next({ n, at: new Date(0) });
        if (n % 10 === 5 && thrown.size < thrown.add(n).size) throw new Error('once');
      });
      await silo.stream(Orders, 'ada').nextBatch(upTo(20).map((n) => ({ n: round * 20 + n })));
      await silo.drain();
      await silo.stop();
      expect(logger.lines.filter((line) => line.level === 'error')).toEqual([]);
    }
    const receipts = (await queue.take()).map(({ messageText }) => JSON.parse(atob(messageText)));
    expect(receipts.toSorted((a, b) => a.n - b.n)).toEqual(
      upTo(40).map((n) => ({ n, at: '1970-01-01T00:00:00.000Z' })),
    );
  });

  test('takes text and an expiry, and refuses at publish what a message cannot hold', async () => {
    const queue = foreignQueue(server);
    const providers = output(queue, { encoding: 'text', timeToLiveMs: 3_600_000 });
    const { silo } = await customerSilo({ store: memoryStore(), providers });
    const stream = silo.stream(Receipts, 'k');
    await expect(stream.next('x'.repeat(70_000))).rejects.toThrow(/TOO_LARGE.*49,?152/);
    const item = `${'"<&>'.repeat(6000)}\uffff`;
    await stream.next(item);
    const [message] = await queue.take();
    expect(JSON.parse(message.messageText)).toBe(item);
    expect(message.expiresOn - message.insertedOn).toBe(3_600_000);
  });
});
