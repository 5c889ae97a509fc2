// Records what a client and a silo say to each other. It cuts frames by itself, so as not to follow a change of theirs.
import { once } from 'node:events';
import { createServer, connect as dial } from 'node:net';
import { connect, match, parseToken, withCallOptions } from 'millrace';
import { unpackAll } from '../../core/values/codec.ts';
import { freePort } from '../support/scratch.ts';
import { LONG_KEY, Money, Readings, Samples, sample, startLater } from './app.ts';
import { storeLog, unpackStore } from './files.ts';
import { until } from './history.ts';

export const SECRET = 'a secret of the fixtures';
export const [REQUEST, REPLY, FAILURE, PING] = [0, 1, 2, 3];
/** Each side begins with two frames of JSON. */
export const HANDSHAKE_FRAMES = 2;

export const bodyOf = (frame) => frame.subarray(4);
export const messagesIn = (frame) => unpackAll(bodyOf(frame)).filter(([kind]) => kind !== PING);

export function onFrames(socket, take) {
  let rest = Buffer.alloc(0);
  socket.on('data', (chunk) => {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 4 && rest.length >= 4 + rest.readUInt32BE()) {
      const end = 4 + rest.readUInt32BE();
      take(Buffer.from(rest.subarray(0, end)));
      rest = rest.subarray(end);
    }
  });
}

/** A silo on the embedded fixture that has caught up, so that its tokens and offsets are the same each time. */
export async function listeningSilo({ dataDir }, defer, cluster = {}) {
  const backend = { store: unpackStore(dataDir, defer), provider: storeLog() };
  const silo = await startLater(backend, { cluster: { secret: SECRET, ...cluster } });
  defer(() => silo.stop());
  await silo.drain();
  return silo;
}

async function converse(client, tokens) {
  const vault = client.grain('vault', 'by-wire');
  await client.grain('vault', LONG_KEY).get();
  await withCallOptions(vault, { context: { tenant: 'acme' }, timeoutMs: 60_000 }).put([sample(client), 1]);
  await withCallOptions(vault, { signal: new AbortController().signal }).get();
  await vault.refuse().catch(Boolean);
  await client.grain('nobody', 1).get().catch(Boolean);

  // Each of these hears one event, so there is only one way to batch them.
  for (const [stream, key, options] of [
    [Readings, 'a', { after: parseToken(tokens.second), filter: match({ hot: true }) }],
    [Samples, 'all', { from: 'earliest', name: 'by-wire' }],
  ]) {
    let heard = false;
    const subscription = await client.stream(stream, key).subscribe(() => (heard = true), options);
    await until(() => heard);
    await subscription.unsubscribe();
  }

  const readings = client.stream(Readings, 'by-wire');
  await readings.next({ n: 1 }, { id: 'by-wire', context: { tenant: 'acme' } });
  await readings.next({ n: -1 }, { id: 'by-wire' });
  await readings.nextBatch([{ n: 2 }, { n: 3 }]);
  await readings.error(new Error('broken'));
  await readings.complete();
}

/** Gives each frame, but for pings, as `{ from, frame }`. */
export async function recordConversation(embedded, defer) {
  const port = await freePort();
  const frames = [];
  const tap = createServer((near) => {
    const far = dial(port, '127.0.0.1');
    for (const [from, source, target] of [
      ['client', near, far],
      ['silo', far, near],
    ]) {
      let count = 0;
      onFrames(source, (frame) => {
        if (++count <= HANDSHAKE_FRAMES || messagesIn(frame).length > 0)
          frames.push({ from, frame: frame.toString('base64') });
      });
      source.on('error', () => target.destroy()).pipe(target);
    }
  });
  await once(tap.listen(0, '127.0.0.1'), 'listening');
  defer(() => tap.close());
  const advertise = `127.0.0.1:${tap.address().port}`;
  await listeningSilo(embedded, defer, { port, advertise });
  const client = await connect({ seeds: [advertise], secret: SECRET, serviceId: 'frozen', classes: { money: Money } });
  await converse(client, embedded.tokens);
  await client.close();
  return { frames };
}
