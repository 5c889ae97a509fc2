// A test's own end of a connection to its silo, which can send what no client would.
import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import { pack, unpackAll } from '../../../core/values/codec.ts';
import { frameOf } from '../../../core/wire/frames.ts';
import { Handshake } from '../../../core/wire/handshake.ts';
import { SECRET } from '../cluster/harness.ts';
import { portOf } from './proxy.ts';

export const frame = (body) => frameOf([Buffer.from(body)], Buffer.from(body).length);

/** A socket that has sent nothing yet. `closed` gives all that it was sent, as text. */
export async function stranger({ address }) {
  const socket = connect(portOf(address), '127.0.0.1').setNoDelay(true);
  let text = '';
  socket.on('error', () => {}).on('data', (chunk) => (text += chunk.toString('latin1')));
  const closed = new Promise((resolve) => socket.on('close', () => resolve(text)));
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return { socket, closed };
}

/** A socket that has passed the handshake, and answers pings so that silence never closes it. */
export async function admitted({ address }, role = 'client') {
  const socket = connect(portOf(address), '127.0.0.1').setNoDelay(true);
  const closed = new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
  onTestFinished(() => void socket.destroy());
  const handshake = new Handshake(socket);
  await handshake.dial({ secret: SECRET }, role);
  const reader = Object.assign(handshake.reader, { maxFrameBytes: 2 ** 30 });
  const waiting = new Map();
  const receive = ([kind, id, body]) => {
    if (kind === 1 || kind === 2) waiting.get(id)?.(kind === 1 ? { value: body } : JSON.parse(body));
    else if (kind === 3 && socket.writable) socket.write(frame(pack([3])));
  };
  socket.resume().on('data', (chunk) => {
    reader.push(chunk);
    for (let body = reader.next(); body !== undefined; body = reader.next()) unpackAll(body).forEach(receive);
  });
  /** Gives `{ value }`, or the details of an error. */
  const request = (operation, payload) =>
    new Promise((resolve) => {
      waiting.set(waiting.size + 1, resolve);
      socket.write(frame(pack([0, waiting.size, operation, payload])));
    });
  return { socket, closed, request };
}
