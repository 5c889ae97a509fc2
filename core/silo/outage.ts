import { messageOf } from '../errors.ts';
import type { Logger } from '../ports/logger.ts';

const REMINDER_MS = 30_000;

/** Reports a failing dependency when it starts to fail, now and then while it does, and when it recovers. */
export class Outage {
  readonly #logger: Logger;
  readonly #subject: string;
  /** A full disk still serves reads, so each kind of operation has to recover for itself. */
  readonly #failing = new Map<string, string>();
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
    return this.#failing.values().next().value;
  }

  failed(operation: string, error: unknown): void {
    const now = performance.now();
    if (!this.ongoing || now - this.#reportedAt >= REMINDER_MS) {
      this.#reportedAt = now;
      this.#logger.warn({ operation, error: messageOf(error) }, `${this.#subject} is failing. The silo keeps trying.`);
    }
    this.#failing.set(operation, messageOf(error));
  }

  /** For a failure that trying again cannot mend. */
  ended(error: unknown): void {
    this.#logger.error({ error: messageOf(error) }, `${this.#subject} can no longer be used.`);
  }

  succeeded(operation: string): void {
    if (this.ongoing && this.#failing.delete(operation) && !this.ongoing)
      this.#logger.info({}, `${this.#subject} works again.`);
  }
}
