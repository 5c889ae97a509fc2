import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Load } from '../load.ts';
import type { Sample, Setting } from '../row.ts';
import { KEYS, type Totals, Workload } from '../workload.ts';
import { CALLS_IN_FLIGHT } from './sizes.ts';

/** A kept-alive connection with one request at a time. Node's own client is slower than the servers it would measure. */
class Poster {
  readonly socket: Socket;
  #received = '';
  #waiting: { resolve(): void; reject(error: Error): void } | undefined;

  constructor(port: number) {
    this.socket = connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1');
    this.socket.on('data', (text: string) => this.#receive(text));
    this.socket.on('error', (error) => this.#waiting?.reject(error));
    this.socket.on('close', () => this.#waiting?.reject(new Error('The server closed a connection.')));
  }

  post(path: string, body: string): Promise<void> {
    const headers = `host: localhost\r\ncontent-type: application/json\r\ncontent-length: ${body.length}`;
    this.socket.write(`POST ${path} HTTP/1.1\r\n${headers}\r\n\r\n${body}`);
    return new Promise((resolve, reject) => {
      this.#waiting = { resolve, reject };
    });
  }

  #receive(text: string): void {
    this.#received += text;
    // Both servers answer with one flat JSON object.
    if (!text.endsWith('}')) return;
    if (this.#received.startsWith('HTTP/1.1 200')) this.#waiting?.resolve();
    else this.#waiting?.reject(new Error(`The server answered ${this.#received}`));
    this.#received = '';
  }
}

/** Posts readings to a server that has the gateway's paths, and a `/drain`. */
export async function postReadings(port: number, setting: Setting): Promise<Sample> {
  const ask = async (path: string): Promise<unknown> => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { method: 'POST' });
    if (!response.ok) throw new Error(`${path} answered ${await response.text()}`);
    return response.json();
  };
  const idle = Array.from({ length: CALLS_IN_FLIGHT }, () => new Poster(port));
  await Promise.all(idle.map(({ socket }) => once(socket, 'connect')));
  const keys = setting.isTiny ? 2 * CALLS_IN_FLIGHT : KEYS;
  const workload = new Workload(keys);
  // Two connections keep no order between them, so a key's reading waits for the one before.
  const latest = new Map<string, Promise<void>>();
  const post = async (index: number, before: Promise<void> | undefined): Promise<void> => {
    await before;
    const [poster, reading] = [idle.pop() as Poster, workload.reading(index)];
    await poster.post(`/streams/readings/${reading.device}`, JSON.stringify(reading));
    idle.push(poster);
  };
  const load = new Load({
    inFlight: CALLS_IN_FLIGHT,
    send(index) {
      const key = workload.keys[index % keys] as string;
      const posting = post(index, latest.get(key));
      latest.set(key, posting);
      return posting;
    },
    settle: () => ask('/drain'),
  });
  const rate = await load.rate(setting, keys);
  for (const { socket } of idle) socket.destroy();
  const found = new Map<string, Totals>();
  for (const key of workload.keys) found.set(key, (await ask(`/grains/device/${key}/totals`)) as Totals);
  await workload.check(load.sent, (key) => found.get(key) as Totals);
  return { rate };
}
