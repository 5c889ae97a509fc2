import { MillraceError, quote, wrapError } from '../errors.ts';
import { suggest } from '../options.ts';
import type { Logger } from '../ports/logger.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { Store, StoreContext } from '../ports/store.ts';
import { allFinished } from '../waiting.ts';
import { recordKeys } from './record-keys.ts';
import { Records } from './records.ts';

/** The silo's own store, and the others that grain types and states can name. */
export class Stores {
  readonly main: Records;
  readonly all: readonly Records[];
  readonly #byName = new Map<string, Records>();
  readonly #homes = new Map<string, Records>();
  readonly #stores: readonly Store[];
  readonly #open: Store[] = [];

  constructor(main: Store, others: Readonly<Record<string, Store>>, logger: Logger, monitors: Monitors) {
    const records = new Map([[main, new Records(main, logger, monitors)]]);
    for (const [name, store] of Object.entries(others)) {
      if (!records.has(store)) records.set(store, new Records(store, logger, monitors));
      this.#byName.set(name, records.get(store) as Records);
    }
    this.main = records.get(main) as Records;
    this.all = [...records.values()];
    this.#stores = [...records.keys()];
  }

  named(name: string | undefined): Records {
    const records = name === undefined ? this.main : this.#byName.get(name);
    if (records !== undefined) return records;
    const hint = suggest(String(name), [...this.#byName.keys()]);
    throw new MillraceError(
      'INVALID_OPTION',
      `No store is named ${quote(String(name))} in startSilo({ stores }). ${hint}`,
    );
  }

  find(name: string): Records | undefined {
    return this.#byName.get(name);
  }

  /** Those that are not the main one, each under its first name. */
  get further(): [name: string, records: Records][] {
    return this.all
      .slice(1)
      .map((records) => [...this.#byName].find((named) => named[1] === records) as [string, Records]);
  }

  /** The main store's is empty. */
  nameOf(records: Records): string {
    return this.further.find((named) => named[1] === records)?.[0] ?? '';
  }

  /** Finds where a type whose class this silo lacks has its grains, for `homeOf` to give from then on. */
  async locate(type: string): Promise<Records> {
    if (this.all.length === 1 || this.#homes.has(type)) return this.homeOf(type);
    const pages = await Promise.all(this.all.map((records) => records.page(recordKeys.grains(type), undefined, 1)));
    const home = this.all[pages.findLastIndex((page) => page.length > 0)];
    if (home !== undefined) this.#homes.set(type, home);
    return this.homeOf(type);
  }

  homeOf(type: string): Records {
    return this.#homes.get(type) ?? this.main;
  }

  hurry(): void {
    for (const records of this.all) records.hurry();
  }

  async open(context: StoreContext): Promise<void> {
    const open = async (store: Store): Promise<void> => {
      await store.open(context).catch((cause: unknown) => {
        throw wrapError('STORE_UNAVAILABLE', 'The store cannot be opened', cause);
      });
      this.#open.push(store);
    };
    await allFinished(this.#stores.map(open));
  }

  /** Closes those that did open. */
  async close(): Promise<void> {
    await allFinished(this.#open.splice(0).map((store) => store.close()));
  }
}
