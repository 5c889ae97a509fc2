import type { Clock } from '../ports/clock.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';

/** A clock that is wrong by less than this delays a reminder by no more. */
const TOLERANCE_MS = 60_000;
const MAX_GAPS = 8;

/** The latest time at which reminders were set or fired, and the last stretches in which none was. */
interface ClockRecord {
  readonly latest: number;
  readonly gaps: readonly (readonly [from: number, to: number])[];
}

/**
 * Tells a clock that was ahead and has been put right from one that has fallen behind. The first jumped over a stretch
 * of time and is back in it. The second is back among times that were really seen.
 */
export class ClockHistory {
  readonly #records: Records;
  readonly #clock: Clock;
  /** Stands in for the record until there is one, so that a service with no reminders stores nothing. */
  readonly #blank: ClockRecord;
  #notedAt = Number.NEGATIVE_INFINITY;

  constructor(records: Records, clock: Clock) {
    this.#records = records;
    this.#clock = clock;
    this.#blank = { latest: Math.floor(clock.now()), gaps: [] };
  }

  /** Whether the clock is well behind the last time that this silo noted. */
  get wentBack(): boolean {
    return this.#clock.now() < this.#notedAt - TOLERANCE_MS;
  }

  /** A reminder has been set or has fired. */
  note(): void {
    const now = Math.floor(this.#clock.now());
    if (now < this.#notedAt + TOLERANCE_MS / 4) return;
    this.#notedAt = now;
    const noting = this.#records.update<ClockRecord>(recordKeys.clock, ({ latest, gaps } = this.#blank) => ({
      latest: Math.max(latest, now),
      gaps: now - latest > TOLERANCE_MS ? [...gaps, [latest, now] as const].slice(-MAX_GAPS) : gaps,
    }));
    noting.catch(() => {
      this.#notedAt = Number.NEGATIVE_INFINITY;
    });
  }

  /** Runs `correct` if the clock has come back from the future, and then forgets that future. */
  async check(correct: () => Promise<void>): Promise<void> {
    const stored = await this.#records.get<ClockRecord>(recordKeys.clock);
    const now = Math.floor(this.#clock.now());
    const ahead = stored !== undefined && now < stored.latest - TOLERANCE_MS;
    if (ahead && stored.gaps.some(([from, to]) => now >= from - TOLERANCE_MS && now < to)) {
      await correct();
      const gaps = stored.gaps.filter(([, to]) => to <= now);
      await this.#records.update<ClockRecord>(recordKeys.clock, () => ({ latest: now, gaps }));
    }
    this.#notedAt = Math.min(this.#notedAt, now);
  }
}
