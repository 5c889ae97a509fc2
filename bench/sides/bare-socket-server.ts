import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { serve } from '../child.ts';
import { type Reading, Tally } from '../workload.ts';
import { framed } from './framed-socket.ts';

/** A reading is counted, and a key is answered with its totals. */
export type Question = Reading | string;

serve(async () => {
  const tally = new Tally();
  const server = createServer((socket) => {
    const send = framed(socket, ([id, question]: [number, Question]) => {
      send([id, typeof question === 'string' ? tally.of(question) : tally.add(question)]);
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
});
