import { MillraceError } from '../../core/errors.ts';
import { integer, shape } from '../../core/options.ts';
import type { FilterChoice } from '../../core/ports/filter.ts';
import type { Log, Retention } from '../../core/ports/log.ts';
import type { DurableProvider } from '../../core/ports/provider.ts';
import {
  DEFAULT_PARTITIONS,
  filterChoice,
  MAX_PARTITIONS,
  retention,
  withDefaultRetention,
} from '../../core/ports/rules.ts';
import type { Store } from '../../core/ports/store.ts';
import { logsInStore } from '../../core/ports/store-logs.ts';

/** Options of `storeStreams`. */
export interface StoreStreamsOptions {
  /** 8 by default. It is fixed when the log is created. */
  readonly partitions?: number | undefined;
  /** How much the log keeps, whether or not it has been read. Seven days or 16 GiB by default. */
  readonly retention?: Retention | undefined;
  /** The filter of each subscription that names none. */
  readonly filter?: FilterChoice | undefined;
}

export const storeStreamsRules = { partitions: integer(1, MAX_PARTITIONS), retention, filter: filterChoice };

/** Durable streams in the log of the silo's own store. This is the `default` provider unless you name another. */
export function storeStreams(options: StoreStreamsOptions = {}): DurableProvider {
  shape(storeStreamsRules)(options, 'storeStreams options');
  return { kind: 'durable', filter: options.filter, createLog: ({ store, name }) => logOf(store, name, options) };
}

export function logOf(store: Store, name: string, options: StoreStreamsOptions): Log {
  if (store.log === undefined) {
    throw new MillraceError(
      'NOT_SUPPORTED',
      `The provider "${name}" needs a store that has a log, and this one has none.`,
    );
  }
  const log = store.log(name, {
    partitions: options.partitions ?? DEFAULT_PARTITIONS,
    retention: withDefaultRetention(options.retention),
  });
  logsInStore.add(log);
  return log;
}
