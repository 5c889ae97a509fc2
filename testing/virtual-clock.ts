import { MillraceError } from '../core/errors.ts';
import { type Rule, rule } from '../core/options.ts';
import type { Clock } from '../core/ports/clock.ts';
import { abortable, ignore } from '../core/waiting.ts';
import { SortedSet } from '../providers/memory/sorted-set.ts';

/** Something that keeps setting itself for right now would otherwise hang a test, with no word of why. */
const MAX_ROUNDS_AT_ONE_TIME = 1000;

export const startTime: Rule = rule('a Date from 1970 on', (value) => value instanceof Date && value.getTime() >= 0);

interface Alarm {
  readonly at: number;
  readonly order: number;
  /** Missing once it has run or been called off. */
  action: (() => void) | undefined;
}

/** The silos that go by a clock. */
export interface Followers {
  /** Whether an alarm has just given them something to do. */
  stirred(): boolean;
  drain(signal: AbortSignal | undefined): Promise<void>;
}

const BEFORE_ALL: Alarm = { at: Number.NEGATIVE_INFINITY, order: 0, action: undefined };

/** Stands still until it is advanced. */
export class VirtualClock implements Clock {
  readonly #alarms = new SortedSet<Alarm>((left, right) => left.at - right.at || left.order - right.order);
  #now: number;
  #count = 0;
  #advancing: Promise<void> = Promise.resolve();

  constructor(start: Date = new Date()) {
    this.#now = start.getTime();
  }

  now(): number {
    return this.#now;
  }

  after(delayMs: number, action: () => void): () => void {
    const alarm: Alarm = { at: this.#now + Math.max(0, delayMs), order: ++this.#count, action };
    this.#alarms.add(alarm);
    return () => this.#take(alarm);
  }

  /** Calls that overlap run one after another. */
  async advance(ms: number, followers: Followers, signal: AbortSignal | undefined): Promise<void> {
    if (!Number.isSafeInteger(ms) || ms < 0)
      throw new MillraceError('INVALID_ARGUMENT', 'advance takes a whole number of milliseconds, from 0 up.');
    const run = this.#advancing.then(() => this.#runUntil(this.#now + ms, followers, signal));
    this.#advancing = run.catch(ignore);
    await abortable(signal, () => run);
  }

  async #runUntil(target: number, followers: Followers, signal: AbortSignal | undefined): Promise<void> {
    await followers.drain(signal);
    for (let rounds = 0, due = this.#nextDue(target); due[0] !== undefined; due = this.#nextDue(target)) {
      rounds = due[0].at === this.#now ? rounds + 1 : 0;
      if (rounds > MAX_ROUNDS_AT_ONE_TIME) {
        const message = `A timer has set itself ${MAX_ROUNDS_AT_ONE_TIME} times with no delay, so time cannot move.`;
        throw new MillraceError('OVERLOADED', message);
      }
      this.#now = due[0].at;
      for (const alarm of due) this.#take(alarm)?.();
      // Most alarms of a long advance are looks for idle grains that find none.
      if (followers.stirred()) await followers.drain(signal);
    }
    this.#now = target;
  }

  /** The alarms of the earliest time, if that is no later than `target`, in the order in which they were set. */
  #nextDue(target: number): Alarm[] {
    const due: Alarm[] = [];
    for (const alarm of this.#alarms.from(BEFORE_ALL)) {
      if (alarm.at > (due[0]?.at ?? target)) break;
      due.push(alarm);
    }
    return due;
  }

  #take(alarm: Alarm): (() => void) | undefined {
    const { action } = alarm;
    if (action !== undefined) this.#alarms.delete(alarm);
    alarm.action = undefined;
    return action;
  }
}
