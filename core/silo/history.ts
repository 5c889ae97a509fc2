import type { Channels } from '../delivery/channels.ts';
import type { Checkpoint } from '../delivery/checkpoint.ts';
import { lowestOffset } from '../delivery/checkpoint.ts';
import type { LetterStore } from '../delivery/letter-store.ts';
import type { Catalog } from '../grains/catalog.ts';
import type { Logs, Republishing } from '../history/republishing.ts';
import { StoreStamps } from '../history/store-stamps.ts';
import type { Membership } from '../membership/membership.ts';
import { recordKeys } from '../storage/layout.ts';
import type { Records } from '../storage/records.ts';
import type { Stores } from '../storage/stores.ts';
import { coalesce, repeat } from '../waiting.ts';

const NOTE_INTERVAL_MS = 1000;

/** The silo's logs, as the guard against publishing twice sees them. */
export function logsOf(channels: Channels, records: Records, membership: Pick<Membership, 'tracksOf'>): Logs {
  const hasPassed = async (provider: string, partition: number, end: number): Promise<boolean> => {
    const keys = membership.tracksOf(provider).map((track) => recordKeys.checkpoint(provider, track, partition));
    return (await Promise.all(keys.map((key) => records.get<Checkpoint>(key)))).every(
      (saved) => lowestOffset(saved) >= end,
    );
  };
  return {
    knownEnds: () =>
      Object.fromEntries(
        channels.allDurable.map(({ name, log }) => [name, log.partitions.map(({ appender }) => appender.knownEnd)]),
      ),
    async *scan(provider, number, from, to) {
      yield* channels.durable(provider).log.partitions[number]?.scan(from, to) ?? [];
    },
    async havePassed(ends) {
      const passed = channels.allDurable.flatMap(({ name, log }) =>
        log.partitions.map(({ number }) => hasPassed(name, number, ends[name]?.[number] ?? 0)),
      );
      return !(await Promise.all(passed)).includes(false);
    },
  };
}

interface Watched {
  readonly channels: Channels;
  readonly letters: LetterStore;
  readonly republishing: Republishing;
}

/** Checks the stores against each other and against the logs, and keeps up the notes by which a later start does so. */
export class HistoryWatch {
  readonly #stores: Stores;
  readonly #watched: Watched;
  readonly #catalog: Catalog;
  readonly #stamps: StoreStamps;
  #apart = false;

  constructor(stores: Stores, watched: Watched, catalog: Catalog) {
    this.#stores = stores;
    this.#watched = watched;
    this.#catalog = catalog;
    this.#stamps = new StoreStamps(stores, (loss) => watched.letters.recordLoss(loss));
  }

  async start(closed: AbortSignal): Promise<void> {
    const stores = this.#stores;
    const { channels, republishing } = this.#watched;
    const homes = this.#catalog
      .hosted()
      .flatMap(({ name, stateless, storage }) => (stateless ? [] : [[name, stores.nameOf(storage.records)] as const]));
    this.#apart = channels.allDurable.some(({ log }) => log.outlivesStore);
    await Promise.all([this.#stamps.checkHomes(homes), this.#stamps.stamp(), this.#apart && republishing.open()]);
    if (!this.#apart && stores.all.length === 1) return;
    const timer = repeat(NOTE_INTERVAL_MS, this.note);
    closed.addEventListener('abort', () => clearInterval(timer));
  }

  readonly note: () => Promise<unknown> = coalesce(() =>
    Promise.allSettled([this.#stamps.stamp(), this.#apart && this.#watched.republishing.note()]),
  );
}
