import { MillraceError, messageOf } from '../errors.ts';
import type { Activation } from '../grains/activation.ts';
import type { Catalog } from '../grains/catalog.ts';
import type { GrainHost } from '../grains/host.ts';
import { perform } from '../grains/task-turn.ts';
import type { Work } from '../grains/work.ts';
import { integer, longName, rule, shape } from '../options.ts';
import type { Clock } from '../ports/clock.ts';
import type { Logger } from '../ports/logger.ts';
import type { RetrySettings } from '../retry.ts';
import type { GrainAddress } from '../values/context.ts';
import type { ClockHistory } from './clock-history.ts';
import type { ReminderOptions, ReminderTick, StoredReminder } from './section.ts';
import { describeReminder, findReminder, REMINDERS, replaceReminder } from './section.ts';

const reminderOptions = shape({
  at: rule('a Date from 1970 on, or its milliseconds', (value) => {
    return (value instanceof Date || typeof value === 'number') && new Date(value).getTime() >= 0;
  }),
  delayMs: integer(0, 2 ** 48),
  intervalMs: integer(1, 2 ** 48),
});

/** An activation, as a reminder sees it. */
export interface Remindable {
  remind(tick: ReminderTick): unknown;
}

export interface ReminderParts {
  readonly catalog: Catalog;
  readonly clock: Clock;
  readonly clockHistory: ClockHistory;
  readonly retry: RetrySettings;
  readonly logger: Logger;
  /** Whether a grain is to stay on this silo for now. */
  stays(grain: GrainAddress): boolean;
}

/** Sets and fires grains' reminders. */
export class Reminders {
  readonly #parts: ReminderParts;

  constructor(parts: ReminderParts) {
    this.#parts = parts;
  }

  set(turn: Work, name: string, options: ReminderOptions): void {
    longName(name, "A reminder's name");
    reminderOptions(options, 'reminder options');
    const { at, delayMs, intervalMs } = options;
    if ((at !== undefined && delayMs !== undefined) || (at ?? delayMs ?? intervalMs) === undefined) {
      throw new MillraceError('INVALID_OPTION', 'reminder options needs one of at and delayMs, or just intervalMs.');
    }
    const now = Math.ceil(this.#parts.clock.now());
    const dueAt = at === undefined ? now + (delayMs ?? intervalMs ?? 0) : Math.max(0, Math.ceil(Number(at)));
    const reminder = [name, dueAt, intervalMs ?? 0, dueAt, 0] as const;
    replaceReminder(turn, name, at === undefined ? [...reminder, now] : reminder);
    this.#parts.clockHistory.note();
  }

  cancel(turn: Work, name: string): void {
    if (findReminder(turn, name) !== undefined) replaceReminder(turn, name, undefined);
  }

  /** Fires a loaded grain's due reminders, earliest first, each in a turn that also moves it on. So each tick counts once. */
  async fireDue(host: GrainHost): Promise<void> {
    const now = this.#parts.clock.now();
    const due = (host.ledger?.record.get(REMINDERS) ?? []).filter((reminder) => reminder[3] <= now);
    if (due.length > 0) this.#parts.clockHistory.note();
    await Promise.all(
      due.sort((left, right) => left[3] - right[3]).map((reminder) => this.#fire(host.address, reminder)),
    );
  }

  async #fire(grain: GrainAddress, reminder: StoredReminder): Promise<void> {
    const { catalog, clock, retry, logger, stays } = this.#parts;
    const [name, firstDueAt, intervalMs, , failures] = reminder;
    // An earlier turn may have changed it, or another sweep fired it.
    const stillSet = (turn: Work): boolean =>
      findReminder(turn, name)?.every((field, index) => field === reminder[index]) === true;
    const host = catalog.host(grain);
    try {
      await perform(host, { activate: true, title: `The reminder ${JSON.stringify(name)}` }, (turn) => {
        if (!stillSet(turn)) return undefined;
        const missed = intervalMs === 0 ? 0 : Math.max(0, Math.floor((clock.now() - firstDueAt) / intervalMs));
        const dueAt = firstDueAt + missed * intervalMs;
        const next = dueAt + intervalMs;
        replaceReminder(turn, name, intervalMs === 0 ? undefined : [name, next, intervalMs, next, 0, dueAt]);
        const tick = { ...describeReminder(reminder), dueAt, missed, attempt: failures + 1 };
        return (host.activation as Activation & Remindable).remind(tick);
      });
    } catch (error) {
      if (!stays(grain)) throw error;
      const now = Math.ceil(clock.now());
      // A reminder is never given up, so its pauses have a floor whatever `retry` says.
      const pauseMs = Math.max(
        10,
        Math.min(retry.maxDelayMs, Math.max(10, retry.delayMs) * 2 ** Math.min(32, failures)),
      );
      await perform(catalog.host(grain), { activate: false, background: true }, (turn) => {
        if (stillSet(turn))
          replaceReminder(turn, name, [name, firstDueAt, intervalMs, now + pauseMs, failures + 1, now]);
      });
      logger.warn(
        { grain: host.label, reminder: name, error: messageOf(error) },
        'A reminder failed, and will be tried again.',
      );
    }
  }
}
