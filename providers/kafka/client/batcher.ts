import { type Answer, type Answers, answerFinder, placeOf, type Question } from '../protocol/wire.ts';
import type { Connection } from './connection.ts';
import { brokerError } from './driver.ts';
import type { Pool } from './pool.ts';

/** What the questions of one request may weigh together. Event Hubs hangs up on a request of 1 MiB. */
export const MAX_SHARED_BYTES = 1_000_000;

interface BatcherOptions<Asked, Answered extends Answer> {
  readonly pool: Pool;
  send(connection: Connection, questions: readonly Asked[]): Promise<Answers<Answered>>;
  /** A question takes a free connection at once, and shares a request only if it has had to wait. */
  readonly isEager?: boolean;
  sizeOf?(question: Asked): number;
}

interface Waiter<Asked, Answered> {
  readonly question: Asked;
  resolve(answer: Answered): void;
  reject(error: unknown): void;
}

/** Puts the questions that partitions have for one broker into shared requests. Each gets its own answer or error. */
export class Batcher<Asked extends Question, Answered extends Answer> {
  readonly #options: BatcherOptions<Asked, Answered>;
  #queue: Waiter<Asked, Answered>[] = [];
  #isClaiming = false;

  constructor(options: BatcherOptions<Asked, Answered>) {
    this.#options = options;
  }

  ask(question: Asked): Promise<Answered> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ question, resolve, reject });
      this.#claim();
    });
  }

  #claim(): void {
    if (this.#isClaiming || this.#queue.length === 0) return;
    this.#isClaiming = true;
    if (this.#options.isEager) void this.#send();
    else setImmediate(() => this.#send());
  }

  /** The request is made up only when a connection is ready, so that it carries all that has piled up. */
  async #send(): Promise<void> {
    let taken: Waiter<Asked, Answered>[] | undefined;
    try {
      const { errorCode, partitions } = await this.#options.pool.use((connection) => {
        taken = this.#take();
        this.#isClaiming = false;
        const answering = this.#options.send(
          connection,
          taken.map(({ question }) => question),
        );
        this.#claim();
        return answering;
      });
      if (errorCode) throw brokerError(errorCode);
      const answerTo = answerFinder(partitions);
      for (const { question, resolve, reject } of taken ?? []) {
        const answer = answerTo(question);
        if (answer === undefined) reject(new Error('The broker said nothing about the partition'));
        else resolve(answer);
      }
    } catch (error) {
      if (taken === undefined) this.#isClaiming = false;
      for (const { reject } of taken ?? this.#queue.splice(0)) reject(error);
      this.#claim();
    }
  }

  #take(): Waiter<Asked, Answered>[] {
    const taken = new Map<string, Waiter<Asked, Answered>>();
    let bytes = 0;
    this.#queue = this.#queue.filter((waiter) => {
      const [place, size] = [placeOf(waiter.question), this.#options.sizeOf?.(waiter.question) ?? 0];
      if (taken.has(place) || (taken.size > 0 && bytes + size > MAX_SHARED_BYTES)) return true;
      taken.set(place, waiter);
      bytes += size;
      return false;
    });
    return [...taken.values()];
  }
}
