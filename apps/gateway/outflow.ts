import type { FastifyReply } from 'fastify';
import type { Limits } from './limits.ts';

/** A reader or an answer whose bytes wait for the other side to take them. */
export interface Holder {
  /** When it began to wait, or the other side last took something. */
  readonly movedAt: number;
  destroy(): void;
}

const SWEEP_MS = 20;
/** While there is no room, a connection may take nothing for this long, in place of `stalledMs`. */
const CROWDED_STALL_MS = 2000;
/** The system's own buffer takes a smaller answer at once. */
const LARGE_ANSWER_BYTES = 16 * 1024;
const MAX_TIMER_MS = 2 ** 31 - 1;

/** All that a gateway has written and its callers have yet to take, which `unsentBytes` bounds. */
export class Outflow {
  readonly #limits: () => Limits;
  readonly #held = new Map<Holder, number>();
  /** In order of arrival: what resumes each reader that found no room, and how much it needs. */
  readonly #queue = new Map<() => void, number>();
  #bytes = 0;
  #sweep: NodeJS.Timeout | undefined;

  constructor(limits: () => Limits) {
    this.#limits = limits;
  }

  /** What is larger than the limit by itself goes when it is alone. */
  hasRoom(bytes: number): boolean {
    return this.#bytes === 0 || this.#bytes + bytes <= this.#limits().unsentBytes;
  }

  add(holder: Holder, bytes: number): void {
    this.#held.set(holder, (this.#held.get(holder) ?? 0) + bytes);
    this.#bytes += bytes;
    if (!this.hasRoom(0)) this.#sweepSoon();
  }

  /** Without `bytes`, all that it holds. */
  remove(holder: Holder, bytes = Infinity): void {
    const held = this.#held.get(holder) ?? 0;
    this.#bytes -= Math.min(held, bytes);
    if (held > bytes) this.#held.set(holder, held - bytes);
    else this.#held.delete(holder);
  }

  awaitRoom(bytes: number, resume: () => void): void {
    this.#queue.set(resume, bytes);
    this.#sweepSoon();
  }

  stopAwaiting(resume: () => void): void {
    this.#queue.delete(resume);
  }

  /** Gives what to send. The work is done and cannot be refused, so a large answer waits outside the heap. */
  answer(reply: FastifyReply, text: string): string | Buffer {
    const { socket } = reply.request;
    if (text.length < LARGE_ANSWER_BYTES || socket.destroyed) return text;
    const body = Buffer.from(text);
    const release = (): void => {
      clearTimeout(impatience);
      this.remove(holder);
    };
    const destroy = (): void => {
      release();
      socket.destroy();
    };
    const holder = { movedAt: performance.now(), destroy };
    const impatience = setTimeout(destroy, Math.min(this.#limits().stalledMs, MAX_TIMER_MS)).unref();
    reply.raw.once('close', release);
    this.add(holder, body.length);
    return body;
  }

  #sweepSoon(): void {
    // After a long task, timers run before the writes that finished meanwhile are heard of, and an immediate after.
    this.#sweep ??= setTimeout(() => setImmediate(() => this.#makeRoom()), SWEEP_MS).unref();
  }

  #makeRoom(): void {
    this.#sweep = undefined;
    const [needed = 0] = this.#queue.values();
    if (!this.hasRoom(needed)) {
      const stalledSince = performance.now() - CROWDED_STALL_MS;
      for (const holder of this.#held.keys()) if (holder.movedAt < stalledSince) holder.destroy();
    }
    let promised = 0;
    for (const [resume, bytes] of this.#queue) {
      if (!this.hasRoom(promised + bytes) || promised >= this.#limits().unsentBytes) break;
      promised += bytes;
      this.#queue.delete(resume);
      resume();
    }
    if (this.#queue.size > 0 || !this.hasRoom(0)) this.#sweepSoon();
  }
}
