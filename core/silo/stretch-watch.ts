// Tells when nothing in a stretch can be published again. That takes rounds: an event that has been handled may have
// left a publish in an outbox, an event in a log in the store, or a subscription that has yet to catch up.
import { isDeepStrictEqual } from 'node:util';
import type { Channels } from '../delivery/channels.ts';
import { type Checkpoint, lowestOffset } from '../delivery/checkpoint.ts';
import type { PublishEffect } from '../delivery/publish-effects.ts';
import type { Fields } from '../grains/grain-record.ts';
import { type Ends, type Stretch, UNKNOWN } from '../history/stretches.ts';
import type { Membership } from '../membership/membership.ts';
import type { StoredRecord } from '../ports/store.ts';
import { decodeRecord } from '../storage/layout.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import type { Stores } from '../storage/stores.ts';
import type { SubscriptionEffect } from '../subscriptions/effects.ts';
import type { Entry } from '../subscriptions/explicit.ts';

/** A busy service never has a quiet round, so this is how many such steps are followed from an event. */
const MAX_ROUNDS = 8;
const DUE_PAGE = 256;

export interface WatchParts {
  readonly channels: Channels;
  readonly stores: Stores;
  readonly membership: Pick<Membership, 'tracksOf' | 'table'>;
}

/** Whether something that was found unfinished still is. */
type Pending = () => Promise<boolean>;

/** The ids of the publishes and new subscriptions in a grain's outbox. */
function unsentIn(stored: StoredRecord | undefined): (string | undefined)[] {
  const outbox = (stored === undefined ? [] : decodeRecord<Fields>(stored)[5]) as (
    | PublishEffect
    | SubscriptionEffect
  )[];
  return outbox.flatMap((effect) =>
    effect.kind === 'publish' ? [effect.entry.id] : effect.kind === 'subscribe' ? [effect.subscription.id] : [],
  );
}

/** Follows one stretch, by what the stores hold, so that it speaks for every silo and for types that none hosts yet. */
export class StretchWatch {
  readonly #parts: WatchParts;
  readonly #to: Ends;
  /** Where the logs in the store ended as this round began. */
  #inStore: Ends | undefined;
  #pending: Pending[] = [];
  #rounds = 0;
  #quietRounds = 0;

  constructor(parts: WatchParts, { to }: Stretch) {
    this.#parts = parts;
    this.#to = to;
  }

  readonly isOver = async (): Promise<boolean> => {
    for (;;) {
      const still = await Promise.all(this.#pending.map((pending) => pending()));
      this.#pending = this.#pending.filter((_, index) => still[index]);
      if (this.#pending.length > 0) return false;
      // A subscription can pass from an outbox to a checkpoint unseen within one round, but not within two.
      if (this.#quietRounds === 2 || this.#rounds === MAX_ROUNDS) return true;
      this.#inStore ??= await this.#endsInStore();
      if (!(await this.#havePassed({ ...this.#to, ...this.#inStore }))) return false;
      const unsent = await Promise.all(this.#parts.stores.all.map((records) => this.#unsent(records)));
      const pending = [...unsent.flat(), ...(await this.#unloaded())];
      const quiet = pending.length === 0 && isDeepStrictEqual(await this.#endsInStore(), this.#inStore);
      this.#pending = pending;
      this.#inStore = undefined;
      this.#quietRounds = quiet ? this.#quietRounds + 1 : 0;
      this.#rounds++;
    }
  };

  async #endsInStore(): Promise<Ends> {
    const ends: Record<string, number[]> = {};
    for (const { name, log } of this.#parts.channels.allDurable) {
      if (log.outlivesStore || log.provider.writeOnly) continue;
      ends[name] = await Promise.all(log.partitions.map(async (partition) => (await partition.bounds()).end));
    }
    return ends;
  }

  async #havePassed(ends: Ends): Promise<boolean> {
    const { stores, membership } = this.#parts;
    for (const [provider, each] of Object.entries(ends)) {
      const tracks = new Set([
        ...membership.tracksOf(provider),
        ...(await stores.main.folders(recordKeys.checkpoints(provider))),
      ]);
      const declared = recordKeys.implicit(provider, '');
      for await (const { key } of stores.main.scanRecords(declared)) tracks.add(key.slice(declared.length));
      const hasPassed = async (track: string, partition: number, end: number): Promise<boolean> =>
        end !== UNKNOWN &&
        lowestOffset(await stores.main.get<Checkpoint>(recordKeys.checkpoint(provider, track, partition))) >= end;
      const passed = [...tracks].flatMap((track) => each.map((end, partition) => hasPassed(track, partition, end)));
      if ((await Promise.all(passed)).includes(false)) return false;
    }
    return true;
  }

  /** A record is due at time 0 for as long as its outbox holds anything. */
  async #unsent(records: Records): Promise<Pending[]> {
    const pending: Pending[] = [];
    for (const shard of (await records.dueShards()) ?? this.#parts.membership.table.shards.keys()) {
      for (let page = await records.due(shard, 0, undefined, DUE_PAGE); page.length > 0; ) {
        for (const stored of page) {
          const { key } = stored;
          const ids = new Set(unsentIn(stored));
          if (ids.size > 0) pending.push(async () => unsentIn(await records.read(key)).some((id) => ids.has(id)));
        }
        page = page.length < DUE_PAGE ? [] : await records.due(shard, 0, page.at(-1), DUE_PAGE);
      }
    }
    return pending;
  }

  /** The explicit subscriptions that no checkpoint accounts for yet. */
  async #unloaded(): Promise<Pending[]> {
    const { channels, stores } = this.#parts;
    const candidates = channels.allDurable.flatMap(({ name, subscriptions }) =>
      subscriptions.explicit.maybeUnloaded.map(
        (id) => async () => Boolean((await stores.main.get<Entry>(recordKeys.subscription(name, id)))?.unloaded.length),
      ),
    );
    const unloaded = await Promise.all(candidates.map((pending) => pending()));
    return candidates.filter((_, index) => unloaded[index]);
  }
}
