import { QueueClient } from '@azure/storage-queue';
import { defineStream } from 'millrace';
import { azureQueueSender } from 'millrace/azure-queue';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { crashSuite, spawnSilo, upTo } from '../../contracts/crashes.ts';
import { scratchDir } from '../../support/scratch.ts';
import { azuriteServer, uniqueQueue } from '../support/azurite.ts';

let azurite = null;
beforeAll(async () => {
  azurite = await azuriteServer();
});
afterAll(() => azurite?.stop());

function backendOn(queue) {
  const { connectionString } = azurite;
  return {
    store: ['embedded', { dataDir: scratchDir() }],
    provider: ['azureQueue', { connectionString, queues: [queue], partitions: 2, visibilityMs: 1000, maxPollMs: 50 }],
  };
}

crashSuite('Azure Queue and the embedded store', () => backendOn(uniqueQueue()));

// A silo's own publishes go straight to the log, so only a sender's events pass through the queue.
test.each(['before sending', 'after sending'])(
  'queued messages count once if the silo dies just %s them to its log',
  async (dieAt) => {
    const queue = uniqueQueue();
    const backend = backendOn(queue);
    const sender = await azureQueueSender({ connectionString: azurite.connectionString, queue });
    onTestFinished(() => sender.close());
    const doomed = await spawnSilo({ backend, dieAt });
    for (const n of upTo(20)) await sender.stream(defineStream('numbers'), 'a').next(n);
    expect(await doomed.exited).toBe('SIGKILL');

    const silo = await spawnSilo({ backend });
    const received = async () => (await silo.ask('seen', 'receiver', ['a']))[0].toSorted((a, b) => a - b);
    await expect.poll(() => messagesIn(queue), { interval: 100 }).toBe(0);
    await silo.ask('drain');
    expect(await received()).toEqual(upTo(20));
  },
);

/** Hidden messages count too. */
async function messagesIn(queue) {
  return (await new QueueClient(azurite.connectionString, queue).getProperties()).approximateMessagesCount;
}
