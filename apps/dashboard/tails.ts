import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Silo, Stream } from 'millrace';
import { Context } from '../gateway/context.ts';
import { Problem } from '../gateway/problem.ts';
import { wishOf } from '../gateway/query.ts';
import { Reader } from '../gateway/reader.ts';
import { EventLink } from '../gateway/sse.ts';

const MAX_TAILS = 64;

/** The administrators' open tails. They are the gateway's readers, so a slow one holds up nothing. */
export class Tails {
  readonly #context: Context;
  readonly #explain: (error: unknown) => Problem;
  readonly #readers = new Set<Reader>();
  readonly #heartbeat: NodeJS.Timeout;

  constructor(silo: Silo, explain: (error: unknown) => Problem) {
    this.#context = new Context(silo, {});
    this.#explain = explain;
    this.#heartbeat = setInterval(() => {
      for (const reader of this.#readers) reader.tend();
    }, this.#context.limits.heartbeatMs).unref();
  }

  /** `choices` are the parameters that say where to start and what to leave out. */
  serve(stream: Stream<unknown>, choices: Record<string, string | undefined>, reply: FastifyReply): void {
    if (this.#readers.size >= MAX_TAILS)
      throw new Problem(503, 'OVERLOADED', `${MAX_TAILS} tails are open, which is the limit. Close one.`);
    const query = Object.fromEntries(Object.entries(choices).filter(([, value]) => value !== undefined));
    const wish = wishOf({ headers: reply.request.headers, query } as FastifyRequest);
    // The caller may have left while it was being authorised, and then no `close` is to come.
    if (reply.raw.destroyed) return;
    const reader = new Reader(this.#context, stream, wish, new EventLink(reply), this.#explain);
    this.#readers.add(reader);
    reply.raw.once('close', () => {
      this.#readers.delete(reader);
      reader.stop();
    });
    reader.start();
  }

  close(): void {
    clearInterval(this.#heartbeat);
    for (const reader of this.#readers) reader.destroy();
  }
}
