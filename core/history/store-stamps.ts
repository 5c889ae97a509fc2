import { quote } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
import { recordKeys } from '../storage/record-keys.ts';
import { type Records, UNCHANGED } from '../storage/records.ts';
import type { Stores } from '../storage/stores.ts';
import type { Loss } from './loss.ts';

/** A count that a further store and the main one both keep. The further one's is raised first, and by one at most. */
type Stamp = readonly [id: string, count: number];

/** The store in which each grain type was last kept, by name. The main store is `''`. */
type Homes = readonly (readonly [type: string, store: string])[];

/** Notices a store that has gone back in time, or been replaced, while the others have not. */
export class StoreStamps {
  readonly #stores: Stores;
  readonly #record: (loss: Loss) => Promise<void>;
  /** How many writes each store had had at its last stamp. */
  readonly #stampedAt = new Map<Records, number>();

  constructor(stores: Stores, record: (loss: Loss) => Promise<void>) {
    this.#stores = stores;
    this.#record = record;
  }

  /** Checks and stamps each further store that has been written since its last stamp. */
  readonly stamp = async (): Promise<void> => {
    const due = this.#stores.further.filter(([, records]) => records.writes !== this.#stampedAt.get(records));
    await Promise.allSettled(due.map(([name, records]) => this.#stamp(name, records)));
  };

  /** A type that a deploy has moved to another store finds none of its records there, unless they were copied. */
  async checkHomes(types: Homes): Promise<void> {
    const { main } = this.#stores;
    const stored = new Map(await main.get<Homes>(recordKeys.homes));
    const moved = types.filter(([type, store]) => (stored.get(type) ?? '') !== store);
    for (const [type, store] of moved) {
      const from = stored.get(type) ?? '';
      const old = from === '' ? main : this.#stores.find(from);
      const holds = async (records: Records): Promise<boolean> =>
        (await records.page(recordKeys.grains(type), undefined, 1)).length > 0;
      if ((old !== undefined && !(await holds(old))) || (await holds(this.#stores.named(store || undefined)))) continue;
      const label = (name: string): string => (name === '' ? 'the main store' : `the store ${quote(name)}`);
      const message = `The grains of "${type}" were kept in ${label(from)}, and are now looked for in ${label(store)}, which has none. They start afresh, with no state, reminders or explicit subscriptions.`;
      await this.#record({ name: `moved ${type} ${from} ${store}`, message });
    }
    if (moved.length > 0)
      await main.update<Homes>(recordKeys.homes, (homes = []) => [...new Map([...homes, ...moved])]);
  }

  async #stamp(name: string, records: Records): Promise<void> {
    const { main } = this.#stores;
    const key = recordKeys.stamp(name);
    const writes = records.writes;
    // In this order, another silo's stamp in between can only make the further store seem ahead.
    const known = await main.get<Stamp>(key);
    // Of silos that first start together, one chooses the id.
    const own = await (known === undefined ? records.create<Stamp>(key, [uniqueId(), 0]) : records.get<Stamp>(key));
    if (known !== undefined && (own?.[0] !== known[0] || own[1] < known[1])) {
      const message = `The store ${quote(name)} is older than the main store remembers it, or is another. Its grains have lost their latest changes, and the events that made them are not delivered again.`;
      await this.#record({ name: `store ${name} ${known}`, message });
    }
    const [id, count] = known ?? [(own as Stamp)[0], 0];
    const next: Stamp = [id, count + 1];
    const raise = (stored: Stamp | undefined): Stamp | typeof UNCHANGED =>
      stored?.[0] === next[0] && stored[1] >= next[1] ? UNCHANGED : next;
    const stamped = (await records.update<Stamp>(key, raise)) as Stamp;
    if (stamped[1] > ((await main.get<Stamp>(key))?.[1] ?? 0) + 1) {
      const message = `The main store is older than the store ${quote(name)} remembers it. The two hold different moments: restore them together.`;
      await this.#record({ name: `main ${name} ${stamped}`, message });
    }
    await main.update<Stamp>(key, (stored) =>
      stored?.[0] === stamped[0] && stored[1] >= stamped[1] ? UNCHANGED : stamped,
    );
    // The stamp's own writes are not a reason for another.
    this.#stampedAt.set(records, writes + (known === undefined ? 2 : 1));
  }
}
