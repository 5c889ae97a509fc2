import { MillraceError } from '../errors.ts';
import type { StoredRecord } from '../ports/store.ts';
import type { Services } from '../silo/services.ts';
import type { GrainAddress } from '../values/context.ts';
import { allFinished, ignore, recoveryDelayMs, sleep } from '../waiting.ts';
import { sendErrand } from './errands.ts';
import { GrainRecord } from './grain-record.ts';
import { perform } from './task-turn.ts';

const PAGE_SIZE = 200;
const SHARDS_AT_ONCE = 8;
/** A write that was given up for lost can still land later, which only a sweep with no cause would notice. */
const ROUTINE_SWEEP_MS = 60_000;

/** Finds the grains that have unsent effects, and loads them, which is all it takes to send those. */
export class Recovery {
  readonly #services: Services;
  /** Grains whose write failed while they had effects. */
  #suspects: GrainAddress[] = [];
  #requested = false;
  #running = false;

  constructor(services: Services) {
    this.#services = services;
  }

  get busy(): boolean {
    return this.#running;
  }

  start(): void {
    const timer = setInterval(() => this.request(), ROUTINE_SWEEP_MS).unref();
    this.#services.closed.addEventListener('abort', () => clearInterval(timer));
    this.request();
  }

  /** Looks at one grain, or sweeps all the shards that the silo holds. */
  request(suspect?: GrainAddress): void {
    if (suspect === undefined) this.#requested = true;
    else this.#suspects.push(suspect);
    if (!this.#running) void this.#run();
  }

  /** Loads a grain here. `seen` is the version and fence at which a sweep found its record. */
  async wake(grain: GrainAddress, seen: readonly [version: number, fence: number] | undefined): Promise<void> {
    const host = this.#services.catalog.host(grain);
    if (seen !== undefined && host.ledger?.hasMissed(...seen)) {
      host.ledger.failed(
        new MillraceError('STORE_CONFLICT', `${host.label} was changed by a late write after it was loaded here.`),
      );
    }
    if (host.ledger === undefined)
      await perform(this.#services.catalog.host(grain), { activate: false, background: true }, ignore);
  }

  async #run(): Promise<void> {
    const { stopping, ownership } = this.#services;
    this.#running = true;
    await undefined;
    for (let round = 0; (this.#requested || this.#suspects.length > 0) && !stopping.aborted; round++) {
      if (round > 0) await sleep(recoveryDelayMs(round), stopping);
      const shards = (this.#requested ? ownership.shards() : []).values();
      this.#requested = false;
      const sweeper = async (): Promise<void> => {
        for (const shard of shards) if (!stopping.aborted) await this.#sweep(shard);
      };
      const revivals = this.#suspects
        .splice(0)
        .map((grain) => this.#send(grain, undefined).catch(() => this.#suspects.push(grain)));
      await allFinished(Array.from({ length: SHARDS_AT_ONCE }, sweeper)).catch(() => {
        this.#requested = true;
      });
      await Promise.all(revivals);
    }
    this.#running = false;
  }

  async #sweep(shard: number): Promise<void> {
    const { records, ownership } = this.#services;
    let page: StoredRecord[] = [];
    do {
      page = await records.due(shard, Date.now(), page.at(-1), PAGE_SIZE);
      const wake = async (record: StoredRecord): Promise<void> => {
        const grain = GrainRecord.addressIn(record);
        if (ownership.looksAfter(grain)) await this.#send(grain, [record.version, record.fence]);
      };
      await allFinished(page.map(wake));
    } while (page.length === PAGE_SIZE);
  }

  #send(grain: GrainAddress, seen: [number, number] | undefined): Promise<unknown> {
    return sendErrand(this.#services, grain, { operation: 'wake', payload: seen });
  }
}
