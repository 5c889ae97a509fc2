import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { WebSocketServer } from 'ws';
import type { Side } from '../row.ts';
import { runCrowd } from './crowd.ts';

const AS_TEXT = { binary: false };

/** Stores and validates nothing, and encodes each message once for all of the sockets. */
export const room: Side = async (setting) => {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  server.on('connection', (speaker, request) => {
    const user = new URL(request.url ?? '', 'ws://127.0.0.1').searchParams.get('name');
    // The crowd ends without a goodbye, and reports any earlier failure itself.
    speaker.on('error', () => {});
    speaker.on('message', (data) => {
      const { id, text } = JSON.parse(data.toString());
      const frame = Buffer.from(JSON.stringify({ type: 'messages', messages: [{ time: Date.now(), id, user, text }] }));
      for (const socket of server.clients) socket.send(frame, AS_TEXT);
    });
  });
  await once(server, 'listening');
  try {
    return await runCrowd({ port: (server.address() as AddressInfo).port, setting, hasPresence: false });
  } finally {
    server.close();
  }
};
