import type { ServerResponse } from 'node:http';
import type { FastifyReply } from 'fastify';
import { printable } from '../shared/terminal.ts';
import { type Problem, sendProblem } from './problem.ts';
import type { FrameType, Link } from './reader.ts';

/** Items have no name, so `onmessage` gets them. EventSource keeps the name `error` for its own troubles. */
const NAMES: Readonly<Record<FrameType, string>> = {
  start: 'retry: 1000\nevent: start\n',
  item: '',
  error: 'event: error-mark\n',
  complete: 'event: complete\n',
  gap: 'event: gap\n',
  problem: 'event: problem\n',
};

/** Server-Sent Events. The response begins with the first frame, so a subscription that is refused gets a status. */
export class EventLink implements Link {
  readonly #reply: FastifyReply;
  readonly #response: ServerResponse;

  constructor(reply: FastifyReply) {
    this.#reply = reply;
    this.#response = reply.raw;
  }

  get waitingBytes(): number {
    return this.#response.writableLength;
  }

  send(type: FrameType, id: string | undefined, json: string, flushed?: () => void): void {
    if (!this.#response.headersSent) this.#begin();
    // JSON leaves some characters as they are at which readers split lines, or which terminals obey.
    this.#response.write(`${NAMES[type]}${id === undefined ? '' : `id: ${id}\n`}data: ${printable(json)}\n\n`, flushed);
  }

  pulse(): void {
    this.#response.write(':\n\n');
  }

  end(problem: Problem): void {
    if (this.#response.headersSent) {
      this.send('problem', undefined, JSON.stringify({ type: 'problem', problem }));
      this.#response.end();
    } else sendProblem(this.#reply, problem);
  }

  destroy(): void {
    this.#response.destroy();
  }

  #begin(): void {
    this.#reply.hijack();
    for (const [name, value] of Object.entries(this.#reply.getHeaders()))
      if (value !== undefined) this.#response.setHeader(name, value);
    this.#response.writeHead(200, {
      'content-type': 'text/event-stream; charset=utf-8',
      'cache-control': 'no-store, no-transform',
      'x-accel-buffering': 'no',
      'x-content-type-options': 'nosniff',
      connection: 'close',
    });
  }
}
