import { MillraceError } from '../errors.ts';
import type { Draft } from '../grains/draft.ts';
import type { Section } from '../grains/grain-record.ts';
import type { Work } from '../grains/work.ts';

/** When a reminder is due. Give `at` or `delayMs`, or just `intervalMs`. */
export interface ReminderOptions {
  /** When it first fires, as a `Date` or in milliseconds since the epoch. Give this or `delayMs`, and not both. */
  readonly at?: Date | number | undefined;
  /** How long from now it first fires. */
  readonly delayMs?: number | undefined;
  /** Makes it periodic, on a fixed schedule that counts from its first due time. */
  readonly intervalMs?: number | undefined;
}

/** A reminder that is set. */
export interface Reminder {
  readonly name: string;
  /** In milliseconds since the epoch. */
  readonly dueAt: number;
  /** Missing for one that fires once. */
  readonly intervalMs: number | undefined;
}

/** One firing of a reminder. */
export interface ReminderTick extends Reminder {
  /** However many ticks have passed unserved, a reminder fires once, for the latest. This counts the others. */
  readonly missed: number;
  /** 1, and one more for each time that its handler has thrown. */
  readonly attempt: number;
}

/** `fireAt` is `dueAt`, unless a failure has put it off. `setAt` is the time that it was counted from, if any. */
export type StoredReminder = readonly [
  name: string,
  dueAt: number,
  intervalMs: number,
  fireAt: number,
  failures: number,
  setAt?: number,
];

/** They are a list in the grain's record, which each change and each tick goes through. */
const MAX_REMINDERS = 10_000;

export function describeReminder([name, dueAt, intervalMs]: StoredReminder): Reminder {
  return { name, dueAt, intervalMs: intervalMs || undefined };
}

const REMINDER_BYTES = 40;

export const REMINDERS: Section<readonly StoredReminder[]> = {
  name: 'reminders',
  field: 6,
  empty: [],
  weight: (reminders) => reminders.reduce((bytes, [name]) => bytes + REMINDER_BYTES + 3 * name.length, 0),
  dueAt: (reminders) => reminders.reduce((next, reminder) => Math.min(next, reminder[3]), Number.POSITIVE_INFINITY),
};

/** The names in each list that a turn is still changing, so that setting thousands takes no search and no copy. */
const namesIn = new WeakMap<Draft, Set<string>>();

export function findReminder(turn: Work, name: string): StoredReminder | undefined {
  return turn.read(REMINDERS).find((reminder) => reminder[0] === name);
}

/** Sets a reminder with the turn, or with none removes it. */
export function replaceReminder(turn: Work, name: string, reminder: StoredReminder | undefined): void {
  const draft = turn.draft();
  if (!draft.changes(REMINDERS)) draft.set(REMINDERS, draft.get(REMINDERS).slice());
  else if (!namesIn.has(draft)) namesIn.set(draft, new Set(draft.get(REMINDERS).map(([each]) => each)));
  const reminders = draft.get(REMINDERS) as StoredReminder[];
  const names = namesIn.get(draft);
  const index = names?.has(name) === false ? -1 : reminders.findIndex(([each]) => each === name);
  if (reminder !== undefined && index < 0 && reminders.length >= MAX_REMINDERS)
    throw new MillraceError(
      'TOO_LARGE',
      `A grain may have ${MAX_REMINDERS} reminders. Spread more over several grains.`,
    );
  if (index >= 0) reminders.splice(index, 1);
  if (reminder === undefined) return;
  reminders.push(reminder);
  names?.add(name);
}
