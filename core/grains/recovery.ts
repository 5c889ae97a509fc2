import type { StoredRecord } from '../ports/store.ts';
import type { Services } from '../silo/services.ts';
import { allFinished, ignore, recoveryDelayMs, sleep } from '../waiting.ts';
import { GrainRecord } from './grain-record.ts';
import { perform } from './task-turn.ts';

const PAGE_SIZE = 200;
const SHARDS_AT_ONCE = 8;
/** A write that was given up for lost can still land later, which only a sweep with no cause would notice. */
const ROUTINE_SWEEP_MS = 60_000;

/** Finds the grains that have unsent effects, and loads them, which is all it takes to send those. */
export class Recovery {
  readonly #services: Services;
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

  request(): void {
    this.#requested = true;
    if (!this.#running) void this.#run();
  }

  async #run(): Promise<void> {
    const { closed, ownership } = this.#services;
    this.#running = true;
    for (let round = 0; this.#requested && !closed.aborted; round++) {
      if (round > 0) await sleep(recoveryDelayMs(round), closed);
      this.#requested = false;
      const shards = ownership.shards().values();
      const sweeper = async (): Promise<void> => {
        for (const shard of shards) await this.#sweep(shard);
      };
      await allFinished(Array.from({ length: SHARDS_AT_ONCE }, sweeper)).catch(() => {
        this.#requested = true;
      });
    }
    this.#running = false;
  }

  async #sweep(shard: number): Promise<void> {
    const { records, catalog } = this.#services;
    let page: StoredRecord[] = [];
    do {
      page = await records.due(shard, Date.now(), page.at(-1), PAGE_SIZE);
      const unloaded = page.map((record) => catalog.host(GrainRecord.addressIn(record))).filter((host) => !host.loaded);
      await allFinished(unloaded.map((host) => perform(host, { activate: false }, ignore)));
    } while (page.length === PAGE_SIZE);
  }
}
