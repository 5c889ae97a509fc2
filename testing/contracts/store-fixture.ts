import type { RecordWrite, Store, StoreContext, StoredRecord } from '../../core/ports/store.ts';
import { bytes, type CaseScope, latin1, newContext } from './case.ts';

/**
 * Gives a function that makes a store that is not yet open. All that one such function makes must be over the same
 * data, so for a store that lives in memory it may give one object each time.
 */
export type StoreSetup = (scope: CaseScope) => (() => Store) | Promise<() => Store>;

export interface StoreFixture {
  readonly store: Store;
  readonly context: StoreContext;
  /** Opens a new store object, unless it is given one. */
  open(store?: Store, context?: StoreContext): Promise<Store>;
  close(store: Store): Promise<void>;
}

export async function startStore(setup: StoreSetup, scope: CaseScope): Promise<StoreFixture> {
  const create = await setup(scope);
  const context = newContext();
  const live = new Set<Store>();
  scope.defer(() => Promise.all([...live].map((store) => store.close())));
  const open = async (store = create(), as = context): Promise<Store> => {
    await store.open(as);
    live.add(store);
    return store;
  };
  const close = (store: Store): Promise<void> => {
    live.delete(store);
    return store.close();
  };
  return { store: await open(), context, open, close };
}

export const byBytes = (left: string, right: string): number => Buffer.compare(Buffer.from(left), Buffer.from(right));

export const keysOf = (records: readonly (Pick<StoredRecord, 'key'> | undefined)[]): (string | undefined)[] =>
  records.map((record) => record?.key);

export function put(key: string, fields: Partial<RecordWrite> = {}): RecordWrite {
  return { key, version: 0, fence: 0, value: bytes('v'), ...fields };
}

export type PlainRecord = Omit<StoredRecord, 'value'> & { readonly value: string };

/** A record that compares equal whether its value is a Buffer or a Uint8Array, and with or without `due: undefined`. */
export function plainRecord(record: StoredRecord | undefined): PlainRecord | undefined {
  if (record === undefined) return undefined;
  const { key, version, fence, value, due } = record;
  const fields = { key, version, fence, value: latin1(value) };
  return due === undefined ? fields : { ...fields, due: due && { shard: due.shard, at: due.at } };
}
