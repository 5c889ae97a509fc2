import type { EventEmitter } from 'node:events';
import type { FastifyReply } from 'fastify';
import type { Stream } from 'millrace';
import { HEAP_BYTES } from '../shared/memory.ts';
import type { Context } from './context.ts';
import type { Disclose } from './disclosure.ts';
import { badRequest, Problem, type Report } from './problem.ts';
import type { Wish } from './query.ts';
import { type Link, Reader } from './reader.ts';
import { EventLink } from './sse.ts';
import { SocketLink, type Upgrades } from './websocket.ts';

const GOODBYE_MS = 1000;
const MAX_FILTERS_BYTES = HEAP_BYTES / 8;

const stopping = (): Problem => new Problem(503, 'SILO_STOPPED', 'The server is stopping. Connect again to resume.');

interface Extras {
  readonly upgrades?: Upgrades;
  /** Without it, readers see all of an error mark, as an administrator should. */
  readonly disclose?: Disclose;
}

/** Open SSE connections, and with `upgrades`, WebSockets. */
export class Readers {
  readonly #context: Context;
  readonly #report: Report;
  readonly #upgrades: Upgrades | undefined;
  readonly #disclose: Disclose;
  readonly #open = new Set<Reader>();
  #filterBytes = 0;
  #heartbeat: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(context: Context, report: Report, { upgrades, disclose = (error) => error }: Extras = {}) {
    this.#context = context;
    this.#report = report;
    this.#upgrades = upgrades;
    this.#disclose = disclose;
    void context.backend.stopped?.then(() => this.close());
  }

  serve(stream: Stream<unknown>, wish: Wish, reply: FastifyReply): void {
    const context = this.#context;
    const { request } = reply;
    if (this.#closed) throw stopping();
    if (this.#open.size >= context.limits.readers)
      throw new Problem(503, 'OVERLOADED', `This server has ${this.#open.size} readers, which is its limit.`);
    if (this.#filterBytes + wish.filterBytes > MAX_FILTERS_BYTES)
      throw new Problem(503, 'OVERLOADED', "The readers' filters take an eighth of the heap, which is their limit.");
    // A response that waits behind another never hears its connection close, so it would keep its place for good.
    if (reply.raw.socket === null) throw badRequest('A subscription cannot be pipelined behind another request.');

    const attach = (link: Link, connection: EventEmitter): void => {
      const reader = new Reader(context, stream, wish, link, {
        problem: (error) => this.#report(error, request),
        mark: this.#disclose,
      });
      this.#open.add(reader);
      this.#filterBytes += wish.filterBytes;
      connection.once('close', () => {
        reader.destroy();
        this.#open.delete(reader);
        this.#filterBytes -= wish.filterBytes;
      });
      this.#heartbeat ??= this.#nextBeat();
      reader.start();
    };
    // It may have left while the hook was deciding, and would then never be heard to close.
    if (request.socket.destroyed) reply.hijack();
    else if (!this.#upgrades?.has(request.raw)) attach(new EventLink(reply), reply.raw);
    else
      this.#upgrades.accept(reply, (socket) => attach(new SocketLink(socket, () => context.limits.stalledMs), socket));
  }

  /** Says goodbye to each reader, and gives one that is not listening a moment at most. */
  close(): void {
    this.#closed = true;
    clearTimeout(this.#heartbeat);
    const problem = stopping();
    for (const reader of this.#open) reader.fail(problem);
    setTimeout(() => {
      for (const reader of this.#open) reader.destroy();
    }, GOODBYE_MS).unref();
  }

  #nextBeat(): NodeJS.Timeout {
    return setTimeout(() => {
      for (const reader of this.#open) reader.tend();
      this.#heartbeat = this.#open.size === 0 ? undefined : this.#nextBeat();
    }, this.#context.limits.heartbeatMs).unref();
  }
}
