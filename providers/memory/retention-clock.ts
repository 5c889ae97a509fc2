import { DRIFT_MS, isFuture, type Timeline } from './timeline.ts';

const MAX_TICK_MS = 60_000;
/** A log that is overdue by this much as it opens is more likely to have met a wrong clock than a long rest. */
const IMPLAUSIBLE_REST_MS = 30 * 86_400_000;
const DOUBT_AT_OPENING_MS = 3_600_000;

/**
 * Says which entries are too old. What it drops cannot be brought back, so it follows the system's clock back at once,
 * but counts its own ticks through a leap forward, until the leap has lasted for `maxAgeMs`.
 */
export class RetentionClock {
  readonly #maxAgeMs: number;
  readonly #tickMs: number;
  readonly #timer: NodeJS.Timeout | undefined;
  /** When each partition was first seen to end in the future. */
  readonly #noticed = new Map<number, number>();
  #trusted = Date.now();
  #ticked = false;
  /** The time that the system's clock leapt to, moved on by the ticks since, and how long it is still in doubt. */
  #leap: { time: number; doubtMs: number } | undefined;

  /** `newest` is the log's latest timestamp, or 0. The first tick waits too, so that a restart first resends its outboxes. */
  constructor(maxAgeMs: number, newest: number, onTick: () => void) {
    this.#maxAgeMs = maxAgeMs;
    this.#tickMs = Math.max(1, Math.min(maxAgeMs / 4, MAX_TICK_MS));
    if (maxAgeMs === Number.POSITIVE_INFINITY) return;
    if (newest > 0 && this.#trusted - newest > maxAgeMs + IMPLAUSIBLE_REST_MS) {
      this.#leap = { time: this.#trusted, doubtMs: Math.min(maxAgeMs, DOUBT_AT_OPENING_MS) };
      this.#trusted = newest;
    }
    this.#timer = setInterval(() => {
      this.#tick(Date.now());
      onTick();
    }, this.#tickMs).unref();
  }

  /** Hears an append's timestamp, since the clock may be wrong only between two ticks. */
  stamped(timestamp: number): void {
    if (!isFuture(this.#trusted, timestamp)) return;
    this.#trusted = timestamp;
    this.#leap = undefined;
  }

  /** Entries whose `ageFrom` is before this must go. */
  cutoff(now: number): number {
    return this.#ticked ? Math.min(this.#trusted, now) - this.#maxAgeMs : Number.NEGATIVE_INFINITY;
  }

  /** The time from which the entry at an offset ages. One that is stamped in the future ages from when that was seen. */
  ageFrom(partition: number, timeline: Timeline, offset: number, now: number): number {
    const uncorrected = isFuture(timeline.lastTimestamp, now);
    if (!uncorrected) this.#noticed.delete(partition);
    const timestamp = timeline.timeAt(offset);
    if (timestamp === Number.POSITIVE_INFINITY || !isFuture(timestamp, now)) return timestamp;
    if (!uncorrected) return timeline.steps.at(-1)?.after ?? now;
    if (!this.#noticed.has(partition)) this.#noticed.set(partition, now);
    return this.#noticed.get(partition) as number;
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #tick(now: number): void {
    this.#ticked = true;
    this.#trusted += this.#tickMs;
    if (this.#leap !== undefined) {
      this.#leap.time += this.#tickMs;
      this.#leap.doubtMs -= this.#tickMs;
      if (this.#leap.doubtMs <= 0) [this.#trusted, this.#leap] = [this.#leap.time, undefined];
    }
    if (now - this.#trusted > DRIFT_MS) this.#leap ??= { time: now, doubtMs: this.#maxAgeMs };
    else [this.#trusted, this.#leap] = [now, undefined];
  }
}

/** The newest time that retention has dropped, once it drops an entry that ages from `time`. */
export const droppedThrough = (droppedUntil: number | undefined, time: number, now: number): number =>
  droppedUntil === undefined || isFuture(droppedUntil, now) ? time : Math.max(droppedUntil, time);
