import type { StoredRecord } from '../ports/store.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { PendingWrite, Records } from '../storage/records.ts';
import type { Stores } from '../storage/stores.ts';
import type { RecordFormat } from './record-format.ts';
import type { Stalls } from './stalls.ts';

/** What a commit needs to know of who owns its grain. */
export interface Lease {
  shardOf(key: string): number;
  /** If the silo cannot be sure that it still owns anything, holds back the news that a write was applied. */
  awaitsLease(write: PendingWrite): boolean;
}

/** Hears of the records that will need their grains woken. */
export interface DueIndex {
  /** The grains in memory that have effects which cannot be sent just now. */
  readonly stalls: Stalls;
  /** A record of this shard is due at this time. */
  expect(shard: number, at: number): void;
  /** Something went wrong in this shard, so it is looked at again after a pause. */
  retry(shard: number): void;
}

/** Where one type's records are kept, and in what form. */
export class GrainStorage {
  readonly stores: Stores;
  readonly format: RecordFormat;
  readonly #type: string;
  /** Missing for a type whose class this silo lacks, and whose store has to be looked for. */
  readonly #named: Records | undefined;

  constructor(type: string, records: Records | undefined, stores: Stores, format: RecordFormat) {
    this.#type = type;
    this.#named = records;
    this.stores = stores;
    this.format = format;
  }

  get records(): Records {
    return this.#named ?? this.stores.homeOf(this.#type);
  }

  async read(key: string): Promise<StoredRecord | undefined> {
    return (this.#named ?? (await this.stores.locate(this.#type))).read(recordKeys.grain(this.#type, key));
  }
}
