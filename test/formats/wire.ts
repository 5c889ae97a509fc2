// Records what a client, or another silo, says to a silo. It cuts frames by itself, so as not to follow a change of theirs.
import { once } from 'node:events';
import { createServer, connect as dial } from 'node:net';
import { connect, embeddedStore, match, parseToken, withCallOptions } from 'millrace';
import { unpackAll } from '../../core/values/codec.ts';
import { freePort } from '../support/scratch.ts';
import { LONG_KEY, Money, Readings, Samples, sample, startLater } from './app.ts';
import { storeLog, unpackDirectory } from './files.ts';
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
export async function listeningSilo(dataDir, defer, cluster = {}) {
  const backend = { store: embeddedStore({ dataDir }), provider: storeLog() };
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

/**
 * A listener in front of a port. It keeps each connection's frames as `{ from, frame }`: the handshake, and then all but
 * pings for as long as `isOn()`.
 */
async function startTap(defer, isOn = () => true) {
  const port = await freePort();
  const connections = [];
  const tap = createServer((near) => {
    const far = dial(port, '127.0.0.1');
    const frames = [];
    connections.push(frames);
    for (const [from, source, target] of [
      ['dialler', near, far],
      ['listener', far, near],
    ]) {
      let count = 0;
      onFrames(source, (frame) => {
        if (++count <= HANDSHAKE_FRAMES || (isOn() && messagesIn(frame).length > 0))
          frames.push({ from, frame: frame.toString('base64') });
      });
      source.on('error', () => target.destroy()).pipe(target);
    }
  });
  await once(tap.listen(0, '127.0.0.1'), 'listening');
  defer(() => tap.close());
  return { connections, cluster: { port, advertise: `127.0.0.1:${tap.address().port}` } };
}

export async function recordClient({ dataDir, tokens }, defer) {
  const { connections, cluster } = await startTap(defer);
  await listeningSilo(unpackDirectory(dataDir, defer), defer, cluster);
  const seeds = [cluster.advertise];
  const client = await connect({ seeds, secret: SECRET, serviceId: 'frozen', classes: { money: Money } });
  await converse(client, tokens);
  await client.close();
  return connections[0];
}

/** What one silo asks of the one that has `alarm/all`, once the two have shared out the work. */
export async function recordPeer({ dataDir }, defer) {
  const dir = unpackDirectory(dataDir, defer);
  let on = false;
  const members = [];
  while (members.length < 2) {
    const { connections, cluster } = await startTap(defer, () => on);
    members.push({ connections, silo: await listeningSilo(dir, defer, cluster) });
  }
  const alarmAt = ({ silo }) => silo.grain('alarm', 'all');
  const before = (await alarmAt(members[0]).seen()).length;
  const { silo: address } = await members[0].silo.diagnostics.inspect(alarmAt(members[0]));
  const [home, other] = members[0].silo.address === address ? members : members.reverse();
  const { silo } = other;
  const alarm = alarmAt(other);
  await silo.drain();

  on = true;
  await alarm.seen();
  await withCallOptions(alarm, { context: { tenant: 'acme' } }).remind('by-peer', { at: new Date(2 ** 42) });
  await silo.subscriptions.list(alarm);
  // Those of the partitions that this silo reads are forwarded.
  const keys = [...'abcdefgh'];
  for (const key of keys) await silo.stream(Readings, `peer ${key}`).next({ n: 7, hot: true });
  await until(async () => (await alarmAt(home).seen()).length === before + keys.length);
  // The reply to this comes after those to the deliveries.
  await alarm.remind('by-peer', { at: new Date(2 ** 43) });
  on = false;
  return structuredClone(home.connections.reduce((most, frames) => (frames.length > most.length ? frames : most)));
}
