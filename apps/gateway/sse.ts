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
  position: 'event: position\n',
  gap: 'event: gap\n',
  problem: 'event: problem\n',
};

const HEADERS = {
  'content-type': 'text/event-stream; charset=utf-8',
  'cache-control': 'no-store, no-transform',
  'x-accel-buffering': 'no',
  'x-content-type-options': 'nosniff',
};

/** Readers that are put off together come back at different times within this, after the first second. */
const RETRY_SPREAD_MS = 2000;

// JSON leaves some characters as they are at which readers split lines, or which terminals obey.
const blockOf = (type: FrameType, id: string | undefined, json: string): string =>
  `${NAMES[type]}${id === undefined ? '' : `id: ${id}\n`}data: ${printable(json)}\n\n`;

/** `INTERNAL` is what a hook gives while the service that it asks is down. */
const mayPass = ({ status, code }: Problem): boolean => status === 429 || status > 500 || code === 'INTERNAL';

/** An EventSource gives up for good on any status but 200, so a refusal that may pass is a feed that ends at once. */
export function refuseFeed(reply: FastifyReply, problem: Problem): void {
  const { accept = '', 'last-event-id': last } = reply.request.headers;
  if (!mayPass(problem) || !/text\/event-stream/i.test(accept)) return void sendProblem(reply, problem);
  // Some readers forget their place on an event that has no id.
  const id = typeof last === 'string' && /^[ -~]+$/.test(last) ? last : undefined;
  const retryMs = 1000 + Math.floor(Math.random() * RETRY_SPREAD_MS);
  const block = blockOf('problem', id, JSON.stringify({ type: 'problem', problem }));
  reply.code(200).headers(HEADERS).send(`retry: ${retryMs}\n${block}`);
}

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
    this.#response.write(blockOf(type, id, json), flushed);
  }

  pulse(): void {
    this.#response.write(':\n\n');
  }

  end(problem: Problem): void {
    if (this.#response.headersSent) {
      this.send('problem', undefined, JSON.stringify({ type: 'problem', problem }));
      this.#response.end();
    } else refuseFeed(this.#reply, problem);
  }

  destroy(): void {
    this.#response.destroy();
  }

  #begin(): void {
    this.#reply.hijack();
    for (const [name, value] of Object.entries(this.#reply.getHeaders()))
      if (value !== undefined) this.#response.setHeader(name, value);
    const isHttp2 = this.#reply.request.raw.httpVersionMajor === 2;
    this.#response.writeHead(200, isHttp2 ? HEADERS : { ...HEADERS, connection: 'close' });
  }
}
