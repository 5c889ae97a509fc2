import { MillraceError, messageOf } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import { perform } from '../grains/task-turn.ts';
import type { Work } from '../grains/work.ts';
import { integer, rule, shape } from '../options.ts';
import type { Services } from '../silo/services.ts';
import { subscriptionName } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';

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

const reminderOptions = shape({
  at: rule('a Date from 1970 on, or its milliseconds', (value) => {
    return (value instanceof Date || typeof value === 'number') && new Date(value).getTime() >= 0;
  }),
  delayMs: integer(0, 2 ** 48),
  intervalMs: integer(1, 2 ** 48),
});

export const remindersIn = (turn: Work): readonly StoredReminder[] => (turn.changes ?? turn.ledger.record).reminders;

export function describeReminder([name, dueAt, intervalMs]: StoredReminder): Reminder {
  return { name, dueAt, intervalMs: intervalMs || undefined };
}

function indexOf(reminders: readonly StoredReminder[], name: string): number {
  for (let index = 0; index < reminders.length; index++) if (reminders[index]?.[0] === name) return index;
  return -1;
}

function replace(turn: Work, name: string, reminder: StoredReminder | undefined): void {
  const draft = turn.draft();
  const reminders = draft.reminders.slice();
  const index = indexOf(reminders, name);
  if (index >= 0) reminders.splice(index, 1);
  if (reminder !== undefined && reminders.push(reminder) > MAX_REMINDERS)
    throw new MillraceError(
      'TOO_LARGE',
      `A grain may have ${MAX_REMINDERS} reminders. Spread more over several grains.`,
    );
  draft.reminders = reminders;
}

export function setReminder(turn: Work, now: number, name: string, options: ReminderOptions): void {
  subscriptionName(name, "A reminder's name");
  reminderOptions(options, 'reminder options');
  const { at, delayMs, intervalMs } = options;
  if ((at !== undefined && delayMs !== undefined) || (at ?? delayMs ?? intervalMs) === undefined) {
    throw new MillraceError('INVALID_OPTION', 'reminder options needs one of at and delayMs, or just intervalMs.');
  }
  const dueAt = at === undefined ? Math.ceil(now) + (delayMs ?? intervalMs ?? 0) : Math.max(0, Math.ceil(Number(at)));
  const reminder = [name, dueAt, intervalMs ?? 0, dueAt, 0] as const;
  replace(turn, name, at === undefined ? [...reminder, Math.ceil(now)] : reminder);
}

export function cancelReminder(turn: Work, name: string): void {
  if (indexOf(remindersIn(turn), name) >= 0) replace(turn, name, undefined);
}

/** The clock was ahead and has been put right, so what was counted from a time that has yet to come counts from now. */
export function correctReminders(turn: Work, now: number): void {
  for (const [name, dueAt, intervalMs, fireAt, failures, setAt = 0] of remindersIn(turn)) {
    if (setAt <= now) continue;
    // A periodic one keeps its schedule.
    const back = intervalMs === 0 ? setAt - now : Math.ceil((setAt - now) / intervalMs) * intervalMs;
    replace(turn, name, [name, Math.max(0, dueAt - back), intervalMs, Math.max(0, fireAt - back), failures, now]);
  }
}

/** Fires a loaded grain's due reminders, earliest first, each in a turn that also moves it on. So each tick counts once. */
export async function fireReminders(services: Services, host: GrainHost): Promise<void> {
  const now = services.clock.now();
  const due = (host.ledger?.record.reminders ?? []).filter((reminder) => reminder[3] <= now);
  await Promise.all(
    due.sort((left, right) => left[3] - right[3]).map((reminder) => fire(services, host.address, reminder)),
  );
}

async function fire(services: Services, grain: GrainAddress, reminder: StoredReminder): Promise<void> {
  const { catalog, clock, settings, logger, cluster } = services;
  const [name, firstDueAt, intervalMs, , failures] = reminder;
  // An earlier turn may have changed it, or another sweep fired it.
  const stillSet = (turn: Work): boolean => {
    const reminders = remindersIn(turn);
    return reminders[indexOf(reminders, name)]?.every((field, index) => field === reminder[index]) === true;
  };
  const host = catalog.host(grain);
  try {
    await perform(host, { activate: true, title: `The reminder ${JSON.stringify(name)}` }, (turn) => {
      if (!stillSet(turn)) return undefined;
      const missed = intervalMs === 0 ? 0 : Math.max(0, Math.floor((clock.now() - firstDueAt) / intervalMs));
      const dueAt = firstDueAt + missed * intervalMs;
      replace(
        turn,
        name,
        intervalMs === 0 ? undefined : [name, dueAt + intervalMs, intervalMs, dueAt + intervalMs, 0, dueAt],
      );
      return host.activation.runtime.remind({ ...describeReminder(reminder), dueAt, missed, attempt: failures + 1 });
    });
  } catch (error) {
    if (services.stopping.aborted || (cluster !== undefined && !cluster.isHere(grain))) throw error;
    const { delayMs, maxDelayMs } = settings.retry;
    // A reminder is never given up, so its pauses have a floor whatever `retry` says.
    const fireAt =
      Math.ceil(clock.now()) + Math.max(10, Math.min(maxDelayMs, Math.max(10, delayMs) * 2 ** Math.min(32, failures)));
    await perform(catalog.host(grain), { activate: false, background: true }, (turn) => {
      if (stillSet(turn))
        replace(turn, name, [name, firstDueAt, intervalMs, fireAt, failures + 1, Math.ceil(clock.now())]);
    });
    logger.warn(
      { grain: host.label, reminder: name, error: messageOf(error) },
      'A reminder failed, and will be tried again.',
    );
  }
}
