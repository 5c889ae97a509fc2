import { messageOf } from '../errors.ts';
import type { Logger } from '../ports/logger.ts';

const INTERVAL_MS = 60_000;
const MAX_SUBJECTS = 1000;

/** Reports that subscribers are held up: once a minute for each subject, however many of them there are. */
export class Complaints {
  readonly #logger: Logger;
  readonly #reportedAt = new Map<string, number>();

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  heldUp(type: string | undefined, error: unknown): void {
    const subject = `${type} ${(error as { code?: unknown } | undefined)?.code}`;
    const now = performance.now();
    if (now - (this.#reportedAt.get(subject) ?? -INTERVAL_MS) < INTERVAL_MS) return;
    if (this.#reportedAt.size >= MAX_SUBJECTS) this.#reportedAt.clear();
    this.#reportedAt.set(subject, now);
    this.#logger.warn({ type, error: messageOf(error) }, 'A subscriber is held up, and its events are kept for it.');
  }
}
