import type { Log } from '../core/ports/log.ts';
import type { Store } from '../core/ports/store.ts';
import type { Silo } from '../core/silo/silo.ts';
import type { Faults, StoreOperation } from './faults.ts';

/** One silo's way to its stores, which meets the cluster's faults, and can be cut. */
export class StoreLink {
  /** Missing while the silo starts. */
  silo: Silo | undefined;
  /** Once it is true, no request reaches a store, not even one that a fault was holding. */
  cut = false;
  readonly #faults: Faults;
  /** A silo tells its stores apart by identity. */
  readonly #wrapped = new Map<Store, Store>();

  constructor(faults: Faults) {
    this.#faults = faults;
  }

  to(store: Store): Store {
    const wrapped = this.#wrapped.get(store) ?? this.#wrapStore(store);
    this.#wrapped.set(store, wrapped);
    return wrapped;
  }

  #wrapStore(store: Store): Store {
    const log = store.log?.bind(store);
    return {
      exclusive: store.exclusive,
      open: (context) => store.open(context),
      read: (keys) => this.#send('read', keys, () => store.read(keys)),
      write: (writes) =>
        this.#send(
          'write',
          writes.map(({ key }) => key),
          () => store.write(writes),
        ),
      scan: (prefix, page) => this.#send('scan', [], () => store.scan(prefix, page)),
      due: (shard, until, page) => this.#send('due', [], () => store.due(shard, until, page)),
      log: log && ((name, options) => this.#wrapLog(log(name, options))),
      close: () => store.close(),
    };
  }

  #wrapLog(log: Log): Log {
    return {
      open: () => log.open(),
      append: (partition, entries) => this.#send('append', [], () => log.append(partition, entries)),
      // A reader is nearly always in the middle of a wait, so a fault has to meet the page and not the request.
      read: (partition, request) =>
        log.read(partition, request).then((page) => this.#send('read-log', [], async () => page)),
      bounds: (partition) => this.#send('read-log', [], () => log.bounds(partition)),
      offsetAt: (partition, timestamp) => this.#send('read-log', [], () => log.offsetAt(partition, timestamp)),
      close: () => log.close(),
    };
  }

  #send<T>(operation: StoreOperation, keys: readonly string[], request: () => Promise<T>): Promise<T> {
    const proceed = (): Promise<T> => (this.cut ? Promise.reject(new Error('The silo has been killed.')) : request());
    return this.cut ? proceed() : this.#faults.pass({ operation, keys, silo: this.silo }, proceed);
  }
}
