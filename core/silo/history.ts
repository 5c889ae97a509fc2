import type { Channels } from '../delivery/channels.ts';
import type { Checkpoint } from '../delivery/checkpoint.ts';
import type { LetterStore } from '../delivery/letter-store.ts';
import type { Catalog } from '../grains/catalog.ts';
import type { Logs, Republishing } from '../history/republishing.ts';
import { StoreStamps } from '../history/store-stamps.ts';
import { UNKNOWN } from '../history/stretches.ts';
import { decodeRecord } from '../storage/layout.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Stores } from '../storage/stores.ts';
import { coalesce, repeat } from '../waiting.ts';
import { StretchWatch, type WatchParts } from './stretch-watch.ts';

const NOTE_INTERVAL_MS = 1000;

/** The silo's logs, as the guard against publishing twice sees them. */
export function logsOf(parts: WatchParts): Logs {
  const { channels, stores } = parts;
  const reach = coalesce(() =>
    Promise.allSettled(
      channels.allDurable.flatMap(({ log }) =>
        [...log.unreached].map((partition) => partition.bounds().then(() => log.unreached.delete(partition))),
      ),
    ),
  );
  return {
    knownEnds: () =>
      Object.fromEntries(
        channels.allDurable.map(({ name, log }) => [
          name,
          log.partitions.map((partition) => (log.unreached.has(partition) ? UNKNOWN : partition.appender.knownEnd)),
        ]),
      ),
    reach: () => void reach(),
    async checkpointedEnds() {
      const ends: Record<string, number[]> = {};
      let found = false;
      for (const { name, log } of channels.allDurable) {
        const reached = log.partitions.map(() => 0);
        for await (const stored of stores.main.scanRecords(recordKeys.checkpoints(name))) {
          const number = Number(stored.key.slice(stored.key.lastIndexOf('/') + 1));
          if (number < reached.length)
            reached[number] = Math.max(reached[number] ?? 0, decodeRecord<Checkpoint>(stored).offset);
          found ||= log.outlivesStore;
        }
        ends[name] = reached;
      }
      return found ? ends : undefined;
    },
    async *scan(provider, number, from, to) {
      const partition = channels.durable(provider).log.partitions[number];
      if (partition !== undefined && from < to)
        yield* partition.scan(from, Math.min(to, (await partition.bounds()).end));
    },
    watch: (stretch) => new StretchWatch(parts, stretch).isOver,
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
