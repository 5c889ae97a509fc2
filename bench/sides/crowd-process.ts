import { EventEmitter, once } from 'node:events';
import { WebSocket } from 'ws';
import { serve } from '../child.ts';
import { Load, perSecond } from '../load.ts';
import { inTurn } from '../workload.ts';
import type { CrowdRequest } from './crowd.ts';

const MESSAGES = Buffer.from('{"type":"messages"');
const textOf = (index: number): string => `This is message ${index} of the benchmark.`;

/**
 * Sockets in one room, which take turns to speak. Each message waits until all have heard the one before. With more in
 * flight the chat would pack them into fewer frames, and the ratio would show only that the yardstick does not.
 */
class Crowd {
  readonly #events = new EventEmitter();
  readonly #sockets: WebSocket[] = [];
  #said = 0;
  #expected = Buffer.alloc(0);
  #unheard = 0;
  #present = 0;
  #failure: Error | undefined;

  constructor() {
    this.#events.on('error', (error: Error) => {
      this.#failure ??= error;
    });
  }

  async join(port: number, index: number): Promise<void> {
    const socket = new WebSocket(`ws://127.0.0.1:${port}/socket?room=bench&name=user${index}`);
    const fail = (problem: string) => this.#events.emit('error', new Error(`Socket ${index} ${problem}`));
    let heard = 0;
    socket.on('error', (error) => fail(`failed: ${error.message}`));
    socket.on('close', (code, reason) => fail(`was closed: ${code} ${reason}`));
    // Parsing each copy of a message would make this process, and not the server, the limit.
    socket.on('message', (frame: Buffer) => {
      if (MESSAGES.compare(frame, 0, Math.min(frame.length, MESSAGES.length)) !== 0) this.#notice(frame, fail);
      else if (++heard !== this.#said || !frame.includes(this.#expected)) fail(`got the wrong message: ${frame}`);
      else if (--this.#unheard === 0) this.#events.emit('heard');
    });
    this.#sockets.push(socket);
    await once(socket, 'open');
  }

  async untilAllArePresent(): Promise<void> {
    while (this.#present < this.#sockets.length) await this.#next('presence');
  }

  /** Speaks for that long, and gives the deliveries a second. */
  async talk(forMs: number): Promise<number> {
    const [first, startedAt] = [this.#said, performance.now()];
    do {
      const index = this.#said++;
      const text = textOf(index);
      this.#expected = Buffer.from(JSON.stringify(text));
      this.#unheard = this.#sockets.length;
      inTurn(this.#sockets, index).send(JSON.stringify({ type: 'say', id: `m${index}`, text }));
      await this.#next('heard');
    } while (performance.now() - startedAt < forMs);
    return perSecond((this.#said - first) * this.#sockets.length, startedAt);
  }

  async #next(event: string): Promise<void> {
    if (this.#failure !== undefined) throw this.#failure;
    await once(this.#events, event);
  }

  #notice(frame: Buffer, fail: (problem: string) => void): void {
    const { type, count, reason } = JSON.parse(frame.toString());
    if (type === 'refused') fail(`was refused: ${reason}`);
    if (type !== 'presence') return;
    this.#present = Math.max(this.#present, count);
    this.#events.emit('presence');
  }
}

serve(async ({ port, setting, hasPresence }: CrowdRequest) => {
  const crowd = new Crowd();
  await new Load({ inFlight: 100, send: (index) => crowd.join(port, index) }).run({
    count: setting.isTiny ? 50 : 2000,
  });
  if (hasPresence) await crowd.untilAllArePresent();
  await crowd.talk(setting.warmUpMs);
  return { rate: await crowd.talk(setting.measureMs) };
});
