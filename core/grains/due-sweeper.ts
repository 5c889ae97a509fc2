import { hasCode, MillraceError, messageOf } from '../errors.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Clock } from '../ports/clock.ts';
import type { Logger } from '../ports/logger.ts';
import type { StoredRecord } from '../ports/store.ts';
import type { Records } from '../storage/records.ts';
import type { Stores } from '../storage/stores.ts';
import type { GrainAddress } from '../values/context.ts';
import { Condition, ignore, recoveryDelayMs, sleep } from '../waiting.ts';
import type { Catalog } from './catalog.ts';
import type { DueIndex } from './grain-storage.ts';
import type { GrainHost } from './host.ts';
import { addressIn } from './record-format.ts';
import type { SendRequest } from './router.ts';
import { Stalls } from './stalls.ts';
import { perform } from './task-turn.ts';

const OVERLAP_PAUSE_MS = 5;
const PAGE_SIZE = 200;
const SHARDS_AT_ONCE = 8;
const MAX_WAKES_IN_FLIGHT = 4096;
/** A write that was given up for lost can still land later, and the clock can jump. Only a sweep with no cause notices. */
const ROUTINE_SWEEP_MS = 60_000;

/** Which records are this silo's to sweep. */
export interface SweptShards {
  shards(): number[];
  shardOf(key: string): number;
  /** Whether it is this silo's job to notice that the grain is due. */
  sweeps(grain: GrainAddress): boolean;
  /** Whether any silo has the type's class. */
  isHosted(type: string): boolean;
}

export interface SweeperParts {
  readonly stores: Stores;
  readonly catalog: Catalog;
  readonly owned: SweptShards;
  readonly send: SendRequest;
  readonly clock: Clock;
  readonly lifetime: Lifetime;
  readonly logger: Logger;
}

/**
 * Wakes the grains whose records are due: those with unsent effects, and those with a section whose time has come.
 * It knows only when each shard is next due, and has one timer for the earliest.
 */
export class DueSweeper implements DueIndex {
  readonly stalls = new Stalls();

  readonly #parts: SweeperParts;
  readonly #onDue: ((host: GrainHost) => Promise<void>)[] = [];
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

  constructor(parts: SweeperParts) {
    this.#parts = parts;
  }

  /** `act` gets each grain that is woken, loaded, and puts what is due into its mailbox before it returns. */
  onDue(act: (host: GrainHost) => Promise<void>): void {
    this.#onDue.push(act);
  }

  get busy(): boolean {
    return this.#asking + this.#sweepers + this.#failed.size + this.#waking.size + this.stalls.count > 0;
  }

  start(): void {
    const timer = setInterval(() => this.sweepAll(), ROUTINE_SWEEP_MS).unref();
    this.#parts.lifetime.stopping.addEventListener('abort', () => {
      clearInterval(timer);
      this.#alarm?.cancel();
    });
    this.sweepAll();
  }

  sweepAll(): void {
    void this.#sweepAll();
  }

  async #sweepAll(): Promise<void> {
    const { owned, stores } = this.#parts;
    const shards = owned.shards();
    this.#asking++;
    // Where the answer is missing, every shard is swept, and a failure is then tried again like any other.
    const answers = await Promise.all(stores.all.map((records) => records.dueShards().catch(() => undefined)));
    const wanted = new Set(answers.flatMap((answer) => answer ?? shards));
    for (const shard of shards) if (wanted.has(shard)) this.#sweepSoon(shard);
    this.#asking--;
  }

  expect(shard: number, at: number): void {
    if (at >= (this.#upcoming.get(shard) ?? Number.POSITIVE_INFINITY)) return;
    // What is due already must count as work at once, or `drain` could resolve before the alarm rang.
    if (at <= this.#parts.clock.now()) {
      this.#sweepSoon(shard);
    } else {
      this.#upcoming.set(shard, at);
      this.#setAlarm(at);
    }
  }

  retry(shard: number): void {
    this.#sweepLater(shard, () => recoveryDelayMs(++this.#failures));
  }

  #sweepLater(shard: number, delayMs: () => number): void {
    const first = this.#failed.size === 0;
    this.#failed.add(shard);
    if (!first) return;
    void sleep(delayMs(), this.#parts.lifetime.stopping).then(() => {
      for (const failed of this.#failed) this.#sweepSoon(failed);
      this.#failed.clear();
    });
  }

  /** Loads a grain here, which sends its effects, and does what is due. A sweep saw its record at this version and fence. */
  async wake(grain: GrainAddress, [version, fence]: readonly [number, number]): Promise<void> {
    const { catalog, owned, clock } = this.#parts;
    const host = catalog.host(grain);
    if (host.ledger?.hasMissed(version, fence)) {
      host.ledger.failed(
        new MillraceError('STORE_CONFLICT', `${host.label} was changed by a late write after it was loaded here.`),
      );
    }
    let acting: Promise<unknown> | undefined;
    // What is due goes into the mailbox from within the turn, since a grain with nothing to do is let go at once.
    const begin = (): void => {
      // What is due for a type that has been removed waits for it to come back.
      if (!host.type.hosted) return;
      const at = host.ledger === undefined ? 0 : host.type.storage.format.dueAt(host.ledger.record);
      if (at > clock.now() && at < Number.POSITIVE_INFINITY) this.expect(owned.shardOf(grain.key), at);
      acting = Promise.all(this.#onDue.map((act) => act(host)));
      acting.catch(ignore);
    };
    if (host.ledger === undefined) await perform(catalog.host(grain), { activate: false, background: true }, begin);
    else begin();
    await acting;
  }

  #setAlarm(at: number): void {
    const { clock } = this.#parts;
    const { stopping } = this.#parts.lifetime;
    if (at >= (this.#alarm?.at ?? Number.POSITIVE_INFINITY) || stopping.aborted) return;
    this.#alarm?.cancel();
    this.#alarm = { at, cancel: clock.after(Math.max(0, at - clock.now()), () => this.#ring()) };
  }

  #ring(): void {
    const now = this.#parts.clock.now();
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
    if (!this.#parts.lifetime.started) return;
    this.#upcoming.delete(shard);
    this.#urgent.add(shard);
    if (this.#sweepers < SHARDS_AT_ONCE) void this.#sweepUrgent();
  }

  async #sweepUrgent(): Promise<void> {
    const { stores } = this.#parts;
    const { stopping } = this.#parts.lifetime;
    this.#sweepers++;
    for (const shard of this.#urgent) {
      this.#urgent.delete(shard);
      if (stopping.aborted) break;
      for (const records of stores.all) await this.#sweep(records, shard).catch(() => this.retry(shard));
    }
    if (--this.#sweepers === 0 && this.#failed.size + this.#waking.size === 0) this.#failures = 0;
  }

  async #sweep(records: Records, shard: number): Promise<void> {
    const { clock } = this.#parts;
    const { stopping } = this.#parts.lifetime;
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

  /** Not awaited by the sweep, so that one slow grain delays no other. */
  async #send(record: StoredRecord, shard: number): Promise<void> {
    const { owned, send, lifetime, logger } = this.#parts;
    const again = this.#waking.has(record.key);
    this.#waking.set(record.key, again);
    if (again) return;
    try {
      const grain = addressIn(record);
      const seen = [record.version, record.fence] as const;
      if (owned.sweeps(grain) && !lifetime.stopping.aborted) {
        if (owned.isHosted(grain.type)) await send(grain, { operation: 'wake', payload: seen });
        // Its outbox needs no class.
        else if (record.due?.at === 0) await this.wake(grain, seen);
      }
      // Without a pause, overlapping sweeps would set each other off for ever.
      if (this.#waking.get(record.key)) this.#sweepLater(shard, () => OVERLAP_PAUSE_MS);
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
