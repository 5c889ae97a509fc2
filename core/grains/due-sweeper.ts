import { hasCode, MillraceError, messageOf } from '../errors.ts';
import type { StoredRecord } from '../ports/store.ts';
import { correctReminders, fireReminders } from '../reminders/reminders.ts';
import type { Services } from '../silo/services.ts';
import type { Records } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import { allFinished, Condition, coalesce, ignore, recoveryDelayMs, sleep } from '../waiting.ts';
import { GrainRecord } from './grain-record.ts';
import { sendErrand } from './router.ts';
import { perform } from './task-turn.ts';

const PAGE_SIZE = 200;
const SHARDS_AT_ONCE = 8;
const MAX_WAKES_IN_FLIGHT = 4096;
/** A write that was given up for lost can still land later, and the clock can jump. Only a sweep with no cause notices. */
const ROUTINE_SWEEP_MS = 60_000;
const CLOCK_CHECK_MS = 1000;

/**
 * Wakes the grains whose records are due: those with unsent effects, and those with a reminder whose time has come.
 * It knows only when each shard is next due, and has one timer for the earliest.
 */
export class DueSweeper {
  /** How many grains in memory have effects that cannot be sent just now. */
  stalledOutboxes = 0;

  readonly #services: Services;
  /** Shards to sweep now, shards to sweep again after a pause, and when the others are next due. */
  readonly #urgent = new Set<number>();
  readonly #failed = new Set<number>();
  readonly #upcoming = new Map<number, number>();
  /** The records whose grains are being woken, and whether a sweep has found them due again meanwhile. */
  readonly #waking = new Map<string, boolean>();
  readonly #woke = new Condition();
  #asking = 0;
  #sweepers = 0;
  #failures = 0;
  #alarm: { at: number; cancel(): void } | undefined;

  constructor(services: Services) {
    this.#services = services;
  }

  get busy(): boolean {
    return this.#asking + this.#sweepers + this.#failed.size + this.#waking.size + this.stalledOutboxes > 0;
  }

  start(): void {
    const { clockHistory, stopping } = this.#services;
    const routine = (): void => {
      void this.#checkClock();
      this.sweepAll();
    };
    const timers = [
      setInterval(routine, ROUTINE_SWEEP_MS).unref(),
      setInterval(() => clockHistory.wentBack && this.#checkClock(), CLOCK_CHECK_MS).unref(),
    ];
    stopping.addEventListener('abort', () => {
      for (const timer of timers) clearInterval(timer);
      this.#alarm?.cancel();
    });
    routine();
  }

  /** What fails is tried again at the next routine sweep. */
  readonly #checkClock = coalesce(async () => {
    this.#asking++;
    await this.#services.clockHistory.check(() => this.#correctAll()).catch(ignore);
    this.#asking--;
  });

  /** It covers every silo's shards, since the others will not hear that the clock was wrong. */
  async #correctAll(): Promise<void> {
    const { stores, ownership, clock, logger } = this.#services;
    logger.warn(
      {},
      'The clock was ahead and has been put right. The reminders that were set meanwhile are moved back.',
    );
    const correct = async (record: StoredRecord): Promise<void> => {
      const grain = GrainRecord.addressIn(record);
      const early = GrainRecord.decode(record).reminders.some((reminder) => (reminder[5] ?? 0) > clock.now());
      if (early && ownership.isHosted(grain.type))
        await sendErrand(this.#services, grain, { operation: 'wake', payload: [record.version, record.fence, true] });
    };
    for (const records of stores.all) {
      for (const shard of (await records.dueShards()) ?? ownership.membership.table.shards.keys()) {
        const after = (last?: StoredRecord): Promise<StoredRecord[]> =>
          records.due(shard, Number.MAX_SAFE_INTEGER, last, PAGE_SIZE);
        for (let page = await after(); page.length > 0; page = await after(page.at(-1)))
          await allFinished(page.map(correct));
      }
    }
  }

  sweepAll(): void {
    void this.#sweepAll();
  }

  async #sweepAll(): Promise<void> {
    const { ownership, stores } = this.#services;
    const shards = ownership.shards();
    this.#asking++;
    // Where the answer is missing, every shard is swept, and a failure is then tried again like any other.
    const answers = await Promise.all(stores.all.map((records) => records.dueShards().catch(() => undefined)));
    const wanted = new Set(answers.flatMap((answer) => answer ?? shards));
    for (const shard of shards) if (wanted.has(shard)) this.#sweepSoon(shard);
    this.#asking--;
  }

  /** A record of this shard is due at this time. */
  expect(shard: number, at: number): void {
    if (at >= (this.#upcoming.get(shard) ?? Number.POSITIVE_INFINITY)) return;
    // What is due already must count as work at once, or `drain` could resolve before the alarm rang.
    if (at <= this.#services.clock.now()) {
      this.#sweepSoon(shard);
    } else {
      this.#upcoming.set(shard, at);
      this.#setAlarm(at);
    }
  }

  /** Something went wrong in this shard, so it is looked at again after a pause. */
  retry(shard: number): void {
    const first = this.#failed.size === 0;
    this.#failed.add(shard);
    if (!first) return;
    void sleep(recoveryDelayMs(++this.#failures), this.#services.stopping).then(() => {
      for (const failed of this.#failed) this.#sweepSoon(failed);
      this.#failed.clear();
    });
  }

  /** Loads a grain here, which sends its effects, and fires its reminders. A sweep saw its record at this version and fence. */
  async wake(grain: GrainAddress, [version, fence, clockWasAhead]: readonly [number, number, boolean?]): Promise<void> {
    const { catalog, ownership } = this.#services;
    const host = catalog.host(grain);
    if (host.ledger?.hasMissed(version, fence)) {
      host.ledger.failed(
        new MillraceError('STORE_CONFLICT', `${host.label} was changed by a late write after it was loaded here.`),
      );
    }
    if (clockWasAhead) {
      const now = Math.ceil(this.#services.clock.now());
      return perform(catalog.host(grain), { activate: false, background: true }, (turn) => correctReminders(turn, now));
    }
    let firing: Promise<void> | undefined;
    // The reminders go into the mailbox from within the turn, since a grain with nothing to do is let go at once.
    const begin = (): void => {
      // The reminders of a type that has been removed wait for it to come back.
      if (host.type.class === undefined) return;
      const at = host.ledger?.record.nextReminderAt ?? 0;
      if (at > this.#services.clock.now() && at < Number.POSITIVE_INFINITY)
        this.expect(ownership.shardOf(grain.key), at);
      firing = fireReminders(this.#services, host);
      firing.catch(ignore);
    };
    if (host.ledger === undefined) await perform(catalog.host(grain), { activate: false, background: true }, begin);
    else begin();
    await firing;
  }

  #setAlarm(at: number): void {
    const { clock, stopping } = this.#services;
    if (at >= (this.#alarm?.at ?? Number.POSITIVE_INFINITY) || stopping.aborted) return;
    this.#alarm?.cancel();
    this.#alarm = { at, cancel: clock.after(Math.max(0, at - clock.now()), () => this.#ring()) };
  }

  #ring(): void {
    const now = this.#services.clock.now();
    let next = Number.POSITIVE_INFINITY;
    this.#alarm = undefined;
    for (const [shard, at] of this.#upcoming) {
      if (at > now) next = Math.min(next, at);
      else this.#sweepSoon(shard);
    }
    this.#setAlarm(next);
  }

  #sweepSoon(shard: number): void {
    // The start ends with a sweep of every shard.
    if (!this.#services.started) return;
    this.#upcoming.delete(shard);
    this.#urgent.add(shard);
    if (this.#sweepers < SHARDS_AT_ONCE) void this.#sweepUrgent();
  }

  async #sweepUrgent(): Promise<void> {
    const { stopping, stores } = this.#services;
    this.#sweepers++;
    for (const shard of this.#urgent) {
      this.#urgent.delete(shard);
      if (stopping.aborted) break;
      for (const records of stores.all) await this.#sweep(records, shard).catch(() => this.retry(shard));
    }
    if (--this.#sweepers === 0 && this.#failed.size + this.#waking.size === 0) this.#failures = 0;
  }

  async #sweep(records: Records, shard: number): Promise<void> {
    const { clock, stopping } = this.#services;
    for (let last: StoredRecord | undefined; !stopping.aborted; ) {
      // One record tells whether any is due, and if not, when to come back.
      const [next] = await records.due(shard, Number.MAX_SAFE_INTEGER, last, 1);
      const now = Math.floor(clock.now());
      if (next?.due === undefined) return;
      if (next.due.at > now) return this.expect(shard, next.due.at);
      const page = await records.due(shard, now, last, PAGE_SIZE);
      for (const record of page) {
        while (this.#waking.size >= MAX_WAKES_IN_FLIGHT) await this.#woke.wait();
        void this.#send(record, shard);
      }
      last = page.at(-1) ?? last;
    }
  }

  /** Not awaited by the sweep, so that one slow reminder delays no other grain's. */
  async #send(record: StoredRecord, shard: number): Promise<void> {
    const { ownership, catalog, stopping, logger } = this.#services;
    const again = this.#waking.has(record.key);
    this.#waking.set(record.key, again);
    if (again) return;
    try {
      const grain = GrainRecord.addressIn(record);
      // A guest's times are known to the silo that has it, which need not be its home.
      const concerned = ownership.looksAfter(grain) || catalog.typeNamed(grain.type)?.mode === 'directory';
      const seen = [record.version, record.fence] as const;
      if (!ownership.isHosted(grain.type)) {
        // Its outbox needs no class.
        if (concerned && !stopping.aborted && record.due?.at === 0) await this.wake(grain, seen);
      } else if (concerned && !stopping.aborted) {
        await sendErrand(this.#services, grain, { operation: 'wake', payload: seen });
      }
      if (this.#waking.get(record.key)) this.#sweepSoon(shard);
    } catch (error) {
      // Trying again soon cannot mend a record that is unreadable, so that one is left to the routine sweep.
      const unreadable = hasCode(error, 'CORRUPT_DATA') || hasCode(error, 'FORMAT_TOO_NEW');
      if (unreadable)
        logger.error({ record: record.key, error: messageOf(error) }, 'A grain that is due cannot be loaded.');
      else this.retry(shard);
    }
    this.#waking.delete(record.key);
    this.#woke.notifyAll();
  }
}
