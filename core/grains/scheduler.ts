import { checkCommits, checkDeadlines } from './deadlines.ts';
import type { GrainHost } from './host.ts';

/** Turns run in microtasks, which would shut out timers and sockets for as long as there are more to run. */
const TURNS_BETWEEN_CLOCK_CHECKS = 32;
const MAX_UNBROKEN_MS = 20;
const MAX_CHECK_INTERVAL_MS = 50;

const resolved = Promise.resolve();

/** Runs the grains that have work, and watches the busy ones for timeouts with one timer for them all. */
export class Scheduler {
  readonly #checkIntervalMs: number;
  /** The queue of those that are ready, which is threaded through them. */
  #first: GrainHost | undefined;
  #last: GrainHost | undefined;
  #watched: GrainHost[] = [];
  #timer: NodeJS.Timeout | undefined;
  #pending = false;
  #turns = 0;
  /** When the event loop was last known to have had its turn, or 0 if it has had one since the last check. */
  #unbrokenSince = 0;

  constructor(shortestTimeoutMs: number) {
    this.#checkIntervalMs = Math.max(1, Math.min(MAX_CHECK_INTERVAL_MS, shortestTimeoutMs / 4));
  }

  /** All the busy grains, and some that were until a moment ago. */
  get watched(): readonly GrainHost[] {
    return this.#watched;
  }

  /** No grain has anything to run, write or send. */
  get idle(): boolean {
    return !this.#watched.some((host) => host.busy);
  }

  schedule(host: GrainHost): void {
    if (host.nextReady !== undefined || host === this.#last) return;
    if (this.#last === undefined) this.#first = host;
    else this.#last.nextReady = host;
    this.#last = host;
    if (!host.watched) {
      host.watched = true;
      this.#watched.push(host);
      this.#timer ??= setTimeout(() => this.#check(), this.#checkIntervalMs);
    }
    if (this.#pending) return;
    this.#pending = true;
    void resolved.then(this.#run);
  }

  readonly #run = (): void => {
    for (let host = this.#first; host !== undefined; host = this.#first) {
      if (this.#turns >= TURNS_BETWEEN_CLOCK_CHECKS && this.#hoggingTheLoop()) {
        setImmediate(this.#run);
        return;
      }
      this.#first = host.nextReady;
      if (this.#first === undefined) this.#last = undefined;
      host.nextReady = undefined;
      this.#turns += host.takeTurns();
    }
    this.#pending = false;
  };

  #hoggingTheLoop(): boolean {
    this.#turns = 0;
    const now = performance.now();
    if (this.#unbrokenSince === 0) {
      this.#unbrokenSince = now;
      setImmediate(() => {
        this.#unbrokenSince = 0;
      });
    }
    return now - this.#unbrokenSince > MAX_UNBROKEN_MS;
  }

  #check(): void {
    const now = performance.now();
    for (const host of this.#watched) checkCommits(host, now);
    this.#watched = this.#watched.filter((host) => {
      host.watched = host.busy;
      if (!host.watched) host.ledger?.record.compact();
      return host.watched;
    });
    for (const host of this.#watched) checkDeadlines(host, now);
    // With very many busy grains the checks space themselves out, and so never take more than a twentieth of the time.
    const intervalMs = Math.max(this.#checkIntervalMs, Math.min(1000, 20 * (performance.now() - now)));
    this.#timer = this.#watched.length === 0 ? undefined : setTimeout(() => this.#check(), intervalMs);
  }
}
