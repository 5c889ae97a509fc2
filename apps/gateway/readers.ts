import type { EventEmitter } from 'node:events';
import type { FastifyInstance, FastifyReply } from 'fastify';
import type { Context } from './context.ts';
import { Problem } from './problem.ts';
import { type StreamRequest, wishOf } from './query.ts';
import { type Link, Reader } from './reader.ts';
import { EventLink } from './sse.ts';
import { SocketLink, Upgrades } from './websocket.ts';

const GOODBYE_MS = 1000;

const stopping = (): Problem => new Problem(503, 'SILO_STOPPED', 'The server is stopping. Connect again to resume.');

/** A gateway's open SSE and WebSocket connections. */
export class Readers {
  readonly #context: Context;
  readonly #upgrades: Upgrades;
  readonly #open = new Set<Reader>();
  #heartbeat: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(context: Context, app: FastifyInstance) {
    this.#context = context;
    this.#upgrades = new Upgrades(app);
    void context.backend.stopped?.then(() => this.close());
  }

  serve(request: StreamRequest, reply: FastifyReply): void {
    const context = this.#context;
    const { namespace, key } = request.params;
    const stream = context.backend.stream(context.exposure.stream(namespace, 'subscribe'), key);
    const wish = wishOf(request);
    if (this.#closed) throw stopping();
    if (this.#open.size >= context.limits.readers)
      throw new Problem(503, 'OVERLOADED', `This server has ${this.#open.size} readers, which is its limit.`);

    const attach = (link: Link, connection: EventEmitter): void => {
      const reader = new Reader(context, stream, wish, link, (error) => context.report(error, request));
      this.#open.add(reader);
      connection.once('close', () => {
        reader.stop();
        this.#open.delete(reader);
      });
      this.#heartbeat ??= this.#nextBeat();
      reader.start();
    };
    // It may have left while the hook was deciding, and would then never be heard to close.
    if (request.socket.destroyed) reply.hijack();
    else if (!this.#upgrades.has(request.raw)) attach(new EventLink(reply), reply.raw);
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
