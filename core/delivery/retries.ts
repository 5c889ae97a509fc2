import { hasCode, MillraceError } from '../errors.ts';
import { isPlatformTrouble } from '../grains/platform-trouble.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { RetrySettings } from '../retry.ts';
import { recoveryDelayMs } from '../waiting.ts';
import type { Complaints } from './complaints.ts';

/** Trouble is reported once it has lasted longer than a failover takes. */
const FIRST_REPORT_MS = 10_000;

/** How a silo's lanes try again, and whom they tell. */
export interface RetryPolicy extends RetrySettings {
  readonly monitors: Monitors;
  readonly complaints: Complaints;
}

/** One lane's memory of what has gone wrong: which event to try alone, how often it has failed, and how long to rest. */
export class Retries {
  /** The event whose handler failed, or -1. */
  offset = -1;
  attempts = 0;
  error: unknown;
  /** The platform's last failure, for as long as it goes on. */
  obstacle: unknown;
  readonly #policy: RetryPolicy;
  readonly #type: string | undefined;
  /** A batch failed with no telling which event was to blame, so those up to here go one at a time. */
  #aloneThrough = -1;
  #hopeless = false;
  #troubles = 0;
  #reportAt = 0;
  #restMs = 0;

  constructor(policy: RetryPolicy, type?: string) {
    this.#policy = policy;
    this.#type = type;
  }

  /** The last failure was the platform's. */
  get troubled(): boolean {
    return this.#troubles > 0;
  }

  attemptAt(offset: number): number {
    return offset === this.offset ? this.attempts + 1 : 1;
  }

  goesAlone(offset: number): boolean {
    return offset === this.offset || offset <= this.#aloneThrough;
  }

  isExhausted(offset: number): boolean {
    return offset === this.offset && (this.#hopeless || this.attempts >= this.#policy.attempts);
  }

  /** How long to rest before the event at `offset`. Those ahead of a failed one are run again at once. */
  takeRestMs(offset: number): number {
    if (offset < this.offset && !this.troubled) return 0;
    const restMs = this.#restMs;
    this.#restMs = 0;
    return restMs;
  }

  /** The event runs by itself, and has had `attempts` already in processes that it ended. */
  isolate(offset: number, attempts: number): void {
    this.#aloneThrough = Math.max(this.#aloneThrough, offset);
    if (attempts === 0 || this.offset === offset) return;
    this.offset = offset;
    this.attempts = attempts;
  }

  succeeded(): void {
    this.#troubles = 0;
  }

  trouble(error: unknown): void {
    this.obstacle = error;
    if (this.#restMs > 0 && this.troubled) return;
    this.#restMs = recoveryDelayMs(++this.#troubles);
    const now = performance.now();
    if (this.#troubles === 1) this.#reportAt = now + FIRST_REPORT_MS;
    // A store or a log that is down has reported itself. Anything else would hold this subscriber up unexplained.
    if (now < this.#reportAt || hasCode(error, 'STORE_UNAVAILABLE') || hasCode(error, 'LOG_UNAVAILABLE')) return;
    this.#policy.complaints.heldUp(this.#type, error);
  }

  /** The events from `first` through `last` failed together. */
  failed(first: number, last: number, error: unknown): void {
    if (isPlatformTrouble(error) || this.isExhausted(first)) {
      this.trouble(error);
      return;
    }
    this.#troubles = 0;
    if (first !== last) {
      this.#aloneThrough = last;
      return;
    }
    const { delayMs, maxDelayMs } = this.#policy;
    this.attempts = this.attemptAt(first);
    this.offset = first;
    this.error = error;
    this.#hopeless = isHopeless(error);
    if (!this.isExhausted(first)) this.#policy.monitors.current?.retried();
    this.#restMs = this.isExhausted(first) ? 0 : Math.min(maxDelayMs, delayMs * 2 ** Math.min(32, this.attempts - 1));
  }
}

const hopeless = new WeakSet<object>();

/** The event could not be decoded or failed its schema, which no retry will change. */
export const isHopeless = (error: unknown): boolean => hopeless.has(error as object);

export function giveUp(error: unknown): never {
  // Anything else is a rule that threw, or a class that is not registered yet, and may go better next time.
  if (error instanceof MillraceError && error.code === 'INVALID_EVENT') hopeless.add(error);
  throw error;
}
