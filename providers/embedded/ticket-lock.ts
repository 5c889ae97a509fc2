// A first-come, first-served lock on the logs of a shared directory, through which silos also hear of each other's appends.
//
// An append is planned on a snapshot and refused if another came first, so without the lock a busy silo would starve a
// slower one. Each takes a numbered ticket, which is an empty file, and holds the lock when no lower one is left. The lock
// only makes things fair: a commit is safe without it, so any trouble with the tickets means going ahead.
import { closeSync, type FSWatcher, mkdirSync, openSync, readdirSync, unlinkSync, watch } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from '../../core/ports/logger.ts';

/** A silo that holds the lock this long has died or frozen, and loses it. */
const LOCK_TIMEOUT_MS = 1000;
/** For an append whose silo died before it gave up its ticket. */
const SLOW_POLL_MS = 1000;
/** While in the queue, and where the system cannot watch the folder. */
const QUICK_POLL_MS = 25;

export class TicketLock {
  readonly #folder: string;
  readonly #logger: Logger;
  readonly #listeners = new Set<() => void>();
  #watcher: FSWatcher | undefined;
  #poll: NodeJS.Timeout | undefined;
  #announcing = false;

  constructor(dataDir: string, logger: Logger) {
    this.#folder = join(dataDir, 'turns');
    this.#logger = logger;
  }

  open(): void {
    try {
      mkdirSync(this.#folder, { recursive: true });
      this.#watcher = watch(this.#folder, { persistent: false }, () => this.#announce());
      this.#watcher.on('error', (error) => this.#pollInstead(error));
      this.#pollEvery(SLOW_POLL_MS);
    } catch (error) {
      this.#pollInstead(error);
    }
  }

  /** Calls `listener` after each release, and at other times too, until the function that it returns is called. */
  listen(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Waits for the lock, and gives the function that releases it. It never rejects. */
  async acquire(): Promise<() => void> {
    const ticket = this.#draw();
    if (ticket === undefined) return () => {};
    let holder: number | undefined;
    let since = 0;
    for (;;) {
      const first = Math.min(ticket, ...this.#tickets());
      if (first === ticket) break;
      if (first !== holder) [holder, since] = [first, performance.now()];
      if (performance.now() - since < LOCK_TIMEOUT_MS) await this.#nextChange();
      else if (!this.#discard(first)) break;
    }
    return () => void this.#discard(ticket);
  }

  close(): void {
    this.#watcher?.close();
    clearInterval(this.#poll);
  }

  // These calls are synchronous because they take microseconds, and the thread pool may be busy with flushes.
  #tickets(): number[] {
    try {
      return readdirSync(this.#folder)
        .filter((name) => /^[1-9]\d{0,14}$/.test(name))
        .map(Number);
    } catch {
      return [];
    }
  }

  #draw(): number | undefined {
    for (let ticket = Math.max(0, ...this.#tickets()) + 1; ; ticket++) {
      try {
        closeSync(openSync(join(this.#folder, String(ticket)), 'wx'));
        return ticket;
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'EEXIST') return undefined;
      }
    }
  }

  /** Says whether the ticket is gone. */
  #discard(ticket: number): boolean {
    try {
      unlinkSync(join(this.#folder, String(ticket)));
      return true;
    } catch (error) {
      return (error as NodeJS.ErrnoException).code === 'ENOENT';
    }
  }

  #nextChange(): Promise<void> {
    return new Promise((resolve) => {
      const finish = (): void => {
        clearTimeout(timer);
        stopListening();
        resolve();
      };
      const timer = setTimeout(finish, QUICK_POLL_MS);
      const stopListening = this.listen(finish);
    });
  }

  /** Changes that arrive together are announced once. */
  #announce(): void {
    if (this.#announcing) return;
    this.#announcing = true;
    setImmediate(() => {
      this.#announcing = false;
      for (const listener of [...this.#listeners]) listener();
    });
  }

  #pollEvery(intervalMs: number): void {
    clearInterval(this.#poll);
    this.#poll = setInterval(() => this.#announce(), intervalMs).unref();
  }

  #pollInstead(error: unknown): void {
    this.#logger.warn({ err: error }, `Cannot watch ${this.#folder}, so other silos' events will arrive more slowly.`);
    this.#pollEvery(QUICK_POLL_MS);
  }
}
