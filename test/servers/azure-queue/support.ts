import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { QueueClient } from '@azure/storage-queue';
import { onTestFinished } from 'vitest';
import { uniqueQueue } from '../support/azurite.ts';

export const base64 = (text) => Buffer.from(text).toString('base64');

/** A queue as another program sees it, through the bare driver. It is not created, and is deleted after the test. */
export function foreignQueue({ connectionString }, name = uniqueQueue()) {
  const client = new QueueClient(connectionString, name, { retryOptions: { maxTries: 1 } });
  // A test may have stopped its own server by now.
  onTestFinished(() => client.deleteIfExists().then(Boolean, Boolean));
  return {
    name,
    client,
    async send(...texts) {
      await client.createIfNotExists();
      for (let at = 0; at < texts.length; at += 16) {
        await Promise.all(texts.slice(at, at + 16).map((text) => client.sendMessage(text)));
      }
    },
    count: async () => (await client.getProperties()).approximateMessagesCount,
    /** Receives all that is visible, and leaves it hidden for a minute. */
    async take() {
      const all = [];
      for (;;) {
        const { receivedMessageItems } = await client.receiveMessages({ numberOfMessages: 32, visibilityTimeout: 60 });
        if (receivedMessageItems.length === 0) return all;
        all.push(...receivedMessageItems);
      }
    },
  };
}

/**
 * Stands in front of a private Azurite. `fate(method, path, body)` may answer 'refuse', for a 503 in place of the request,
 * `{ status, headers }` for another answer, or 'lose', to let the request through and then cut its answer off.
 */
export async function faultyProxy(server, fate) {
  const proxy = createServer(async (incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    const body = await buffer(incoming).catch(() => undefined);
    if (body === undefined) return;
    const chosen = fate(method, path, body);
    if (chosen === 'refuse') return void outgoing.writeHead(503).end();
    if (chosen?.status) return void outgoing.writeHead(chosen.status, chosen.headers).end();
    const forward = request({ host: '127.0.0.1', port: server.port, method, path, headers }, (answer) => {
      if (chosen === 'lose') return void answer.resume().on('end', () => outgoing.destroy());
      answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers));
    });
    forward.on('error', () => outgoing.destroy()).end(body);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void proxy.close().closeAllConnections());
  return server.connectionString.replace(`:${server.port}/`, `:${proxy.address().port}/`);
}
