import { type Checkpoint, lowestOffset } from '../delivery/checkpoint.ts';
import { type Ends, Republishing } from '../history/republishing.ts';
import { StoreStamps } from '../history/store-stamps.ts';
import { recordKeys } from '../storage/layout.ts';
import { coalesce, ignore } from '../waiting.ts';
import type { Services } from './services.ts';

const NOTE_INTERVAL_MS = 1000;

export function republishingOf(services: Services): Republishing {
  const { records, logger } = services;
  const havePassed = async (ends: Ends): Promise<boolean> => {
    for (const { name, readers } of services.channels.allDurable) {
      const keys = services.ownership
        .tracksOf(name)
        .flatMap((track) =>
          readers.map((_, partition) => [recordKeys.checkpoint(name, track, partition), partition] as const),
        );
      const passed = keys.map(
        async ([key, partition]) => lowestOffset(await records.get<Checkpoint>(key)) >= (ends[name]?.[partition] ?? 0),
      );
      if ((await Promise.all(passed)).includes(false)) return false;
    }
    return true;
  };
  return new Republishing(
    records,
    {
      knownEnds: () =>
        Object.fromEntries(
          services.channels.allDurable.map(({ name, readers }) => [
            name,
            readers.map(({ partition }) => partition.appender.knownEnd),
          ]),
        ),
      async *scan(provider, number, from, to) {
        yield* services.channels.durable(provider).readers[number]?.partition.scan(from, to) ?? [];
      },
      havePassed,
    },
    (loss) => services.letters.recordLoss(loss),
    (provider) =>
      logger.warn(
        { provider },
        'The store is older than the log, as after a restore. What handlers publish again is left out.',
      ),
  );
}

/** Checks the stores against each other and against the logs, and keeps up the notes by which a later start does so. */
export async function watchHistory(services: Services): Promise<() => Promise<void>> {
  const { stores, catalog, channels, letters, republishing, closed } = services;
  const stamps = new StoreStamps(stores, (loss) => letters.recordLoss(loss));
  const apart = channels.allDurable.some(({ outlivesStore }) => outlivesStore);
  const homes = catalog
    .hosted()
    .flatMap((type) => (type.mode === 'stateless' ? [] : [[type.name, stores.nameOf(type.records)] as const]));
  await Promise.all([stamps.checkHomes(homes), stamps.stamp(), apart && republishing.open()]);
  const note = coalesce(async () => void (await Promise.allSettled([stamps.stamp(), apart && republishing.note()])));
  if (apart || stores.all.length > 1) {
    const timer = setInterval(() => note().catch(ignore), NOTE_INTERVAL_MS).unref();
    closed.addEventListener('abort', () => clearInterval(timer));
  }
  return note;
}
