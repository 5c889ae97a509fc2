import { messageOf } from './errors.ts';
import type { Logger } from './ports/logger.ts';

const REMINDER_MS = 30_000;
/** Longer than the longest pause between two attempts, so a failure this old is one that nobody is retrying. */
const LAPSE_MS = 3000;

/** Reports a failing dependency when it starts to fail, now and then while it does, and when it recovers. */
export class Outage {
  readonly #logger: Logger;
  readonly #subject: string;
  /** A full disk still serves reads, and one partition can fail alone, so each operation recovers for itself. */
  readonly #failing = new Map<string, { readonly message: string; readonly at: number }>();
  #reportedAt = 0;

  constructor(logger: Logger, subject: string) {
    this.#logger = logger;
    this.#subject = subject;
  }

  get ongoing(): boolean {
    return this.#failing.size > 0;
  }

  /** What went wrong, while it is ongoing. */
  get error(): string | undefined {
    return this.#failing.values().next().value?.message;
  }

  failed(operation: string, error: unknown): void {
    const now = performance.now();
    if (!this.ongoing || now - this.#reportedAt >= REMINDER_MS) {
      this.#reportedAt = now;
      this.#logger.warn({ operation, error: messageOf(error) }, `${this.#subject} is failing. The silo keeps trying.`);
    }
    this.#failing.set(operation, { message: messageOf(error), at: now });
  }

  /** For a failure that trying again cannot mend. */
  ended(error: unknown): void {
    this.#logger.error({ error: messageOf(error) }, `${this.#subject} can no longer be used.`);
  }

  succeeded(operation: string): void {
    if (this.ongoing && this.#failing.delete(operation) && !this.ongoing)
      this.#logger.info({}, `${this.#subject} works again.`);
  }

  /**
   * The server has answered another request, and `operation` is not under way. An unready silo gets no traffic, so
   * waiting for that operation to succeed could keep it unready for good.
   */
  lapse(operation: string): void {
    const failure = this.#failing.get(operation);
    if (failure !== undefined && performance.now() - failure.at >= LAPSE_MS) this.succeeded(operation);
  }
}
