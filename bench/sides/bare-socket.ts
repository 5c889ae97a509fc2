import { once } from 'node:events';
import { connect } from 'node:net';
import { withChild } from '../child.ts';
import { Load } from '../load.ts';
import type { Side } from '../row.ts';
import { KEYS, type Totals, Workload } from '../workload.ts';
import type { Question } from './bare-socket-server.ts';
import { framed } from './framed-socket.ts';
import { CALLS_IN_FLIGHT } from './sizes.ts';

export const call: Side = (setting) =>
  withChild({ program: new URL('./bare-socket-server.js', import.meta.url), request: {} }, async (port: number) => {
    const socket = connect(port, '127.0.0.1');
    await once(socket, 'connect');
    const waiting = new Map<number, (answer: unknown) => void>();
    const send = framed(socket, ([id, answer]: [number, unknown]) => {
      waiting.get(id)?.(answer);
      waiting.delete(id);
    });
    let ids = 0;
    const ask = (question: Question): Promise<unknown> =>
      new Promise((resolve) => {
        waiting.set(++ids, resolve);
        send([ids, question]);
      });

    const workload = new Workload();
    const load = new Load({
      inFlight: CALLS_IN_FLIGHT,
      send: (index) => ask(workload.reading(index)),
      onReply: workload.checkReply,
    });
    const rate = await load.rate(setting, KEYS);
    await workload.check(load.sent, (key) => ask(key) as Promise<Totals>);
    await once(socket.end(), 'close');
    return { rate };
  });
