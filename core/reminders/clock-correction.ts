import type { Catalog } from '../grains/catalog.ts';
import { addressIn } from '../grains/record-format.ts';
import type { SendRequest } from '../grains/router.ts';
import { perform } from '../grains/task-turn.ts';
import type { Membership } from '../membership/membership.ts';
import type { Clock } from '../ports/clock.ts';
import type { Logger } from '../ports/logger.ts';
import type { StoredRecord } from '../ports/store.ts';
import type { Stores } from '../storage/stores.ts';
import type { GrainAddress } from '../values/context.ts';
import { allFinished, coalesce, ignore, repeat } from '../waiting.ts';
import type { ClockHistory } from './clock-history.ts';
import { REMINDERS, replaceReminder } from './section.ts';

const PAGE_SIZE = 200;
const CHECK_INTERVAL_MS = 60_000;
const GLANCE_INTERVAL_MS = 1000;
export const CORRECT_REMINDERS = 'correct-reminders';

export interface CorrectionParts {
  readonly stores: Stores;
  readonly catalog: Catalog;
  readonly membership: Pick<Membership, 'table' | 'isHosted'>;
  readonly send: SendRequest;
  readonly clock: Clock;
  readonly clockHistory: ClockHistory;
  readonly logger: Logger;
}

/** Once a clock that was ahead has been put right, moves back the reminders that were counted from the wrong time. */
export class ClockCorrection {
  busy = false;

  readonly #parts: CorrectionParts;

  constructor(parts: CorrectionParts) {
    this.#parts = parts;
  }

  start(stopping: AbortSignal): void {
    const timers = [
      repeat(CHECK_INTERVAL_MS, this.#check),
      repeat(GLANCE_INTERVAL_MS, async () => this.#parts.clockHistory.wentBack && this.#check()),
    ];
    stopping.addEventListener('abort', () => timers.forEach(clearInterval));
    void this.#check();
  }

  /** Corrects a grain of this silo. A periodic reminder keeps its schedule. */
  correct(grain: GrainAddress): Promise<void> {
    const now = Math.ceil(this.#parts.clock.now());
    return perform(this.#parts.catalog.host(grain), { activate: false, background: true }, (turn) => {
      for (const [name, dueAt, intervalMs, fireAt, failures, setAt = 0] of turn.read(REMINDERS).slice()) {
        if (setAt <= now) continue;
        const back = intervalMs === 0 ? setAt - now : Math.ceil((setAt - now) / intervalMs) * intervalMs;
        replaceReminder(turn, name, [
          name,
          Math.max(0, dueAt - back),
          intervalMs,
          Math.max(0, fireAt - back),
          failures,
          now,
        ]);
      }
    });
  }

  /** What fails is tried again at the next check. */
  readonly #check = coalesce(async () => {
    this.busy = true;
    await this.#parts.clockHistory.check(() => this.#correctAll()).catch(ignore);
    this.busy = false;
  });

  /** It covers every silo's shards, since the others will not hear that the clock was wrong. */
  async #correctAll(): Promise<void> {
    const { stores, catalog, membership, send, clock, logger } = this.#parts;
    logger.warn(
      {},
      'The clock was ahead and has been put right. The reminders that were set meanwhile are moved back.',
    );
    const correct = async (stored: StoredRecord): Promise<void> => {
      const grain = addressIn(stored);
      const reminders = catalog.type(grain.type).storage.format.decode(stored).get(REMINDERS);
      if (membership.isHosted(grain.type) && reminders.some((reminder) => (reminder[5] ?? 0) > clock.now()))
        await send(grain, { operation: CORRECT_REMINDERS, payload: undefined });
    };
    for (const records of stores.all) {
      for (const shard of (await records.dueShards()) ?? membership.table.shards.keys()) {
        const after = (last?: StoredRecord): Promise<StoredRecord[]> =>
          records.due(shard, Number.MAX_SAFE_INTEGER, last, PAGE_SIZE);
        for (let page = await after(); page.length > 0; page = await after(page.at(-1)))
          await allFinished(page.map(correct));
      }
    }
  }
}
