import { messageOf } from '../errors.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Logger } from './logger.ts';

/** Hears what one silo does. Its methods run on the hot path, so they should only count. */
export interface Monitor {
  /** A call to a grain on this silo has been answered. The time includes its wait in the mailbox and its commit. */
  called?(grain: GrainAddress, method: string, durationMs: number, failed: boolean): void;
  /** A grain has handled some events for good. `ageMs` is how long ago the first of them was published. */
  delivered?(grain: GrainAddress, provider: string, count: number, ageMs: number): void;
  /** Events from this silo have been appended to a log, or sent on a simple stream. */
  published?(provider: string, count: number): void;
  /** A batch of records has been written to a store. */
  committed?(records: number, durationMs: number, failed: boolean): void;
  /** A handler has failed, and its event will be tried again. */
  retried?(): void;
  /** A dead letter has been filed. */
  deadLettered?(provider: string): void;
}

/** All of a silo's monitors as one. While there are none, `current` is missing and nothing is measured. */
export class Monitors {
  current: Required<Monitor> | undefined;
  readonly #all = new Set<Monitor>();
  readonly #logger: Logger;

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  add(monitor: Monitor): () => void {
    this.#all.add(monitor);
    this.current ??= {
      called: (...args) => this.#tell((each) => each.called?.(...args)),
      delivered: (...args) => this.#tell((each) => each.delivered?.(...args)),
      published: (...args) => this.#tell((each) => each.published?.(...args)),
      committed: (...args) => this.#tell((each) => each.committed?.(...args)),
      retried: () => this.#tell((each) => each.retried?.()),
      deadLettered: (...args) => this.#tell((each) => each.deadLettered?.(...args)),
    };
    return () => this.#remove(monitor);
  }

  #remove(monitor: Monitor): void {
    this.#all.delete(monitor);
    if (this.#all.size === 0) this.current = undefined;
  }

  #tell(action: (monitor: Monitor) => void): void {
    for (const monitor of this.#all) {
      try {
        action(monitor);
      } catch (error) {
        this.#remove(monitor);
        this.#logger.error({ error: messageOf(error) }, 'A monitor threw, and has been removed.');
      }
    }
  }
}
