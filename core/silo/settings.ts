import { type ClusterOptions, clusterOptions } from '../cluster/options.ts';
import { HEAP_BYTES } from '../heap.ts';
import type { GrainClass } from '../model/grain.ts';
import { grainOptionRules } from '../model/grain-class.ts';
import { type ServiceSource, serviceSource } from '../model/injection.ts';
import { type Chains, type Interceptors, joinChains } from '../model/interceptors.ts';
import {
  abortSignal,
  byName,
  callable,
  flag,
  identifier,
  integer,
  isObject,
  listOf,
  MAX_TIMER_MS,
  rule,
  shape,
  text,
  withMethods,
} from '../options.ts';
import type { Clock } from '../ports/clock.ts';
import type { IStreamFilter } from '../ports/filter.ts';
import type { Logger } from '../ports/logger.ts';
import type { StreamProvider } from '../ports/provider.ts';
import type { Store } from '../ports/store.ts';
import type { RetryOptions, RetrySettings } from '../retry.ts';
import type { Class } from '../values/context.ts';

/** The options that the core understands. The entry point adds the embedded defaults. */
export interface CoreOptions {
  /** The classes that this silo can activate. */
  readonly grains?: readonly GrainClass[] | undefined;
  /** Keeps apart two applications that share a store. `'default'` by default. */
  readonly serviceId?: string | undefined;
  /** Holds the grains, subscriptions, checkpoints and dead letters. The silo opens and closes it. */
  readonly store?: Store | undefined;
  /** Further stores, for grain types and states that name them. */
  readonly stores?: Readonly<Record<string, Store>> | undefined;
  /** By name. A stream that names none uses `default`. */
  readonly providers?: Readonly<Record<string, StreamProvider>> | undefined;
  /** Filters of your own, under the names by which subscriptions choose them. */
  readonly filters?: Readonly<Record<string, IStreamFilter>> | undefined;
  /** The classes whose instances may be stored and passed, under names that must stay the same. */
  readonly classes?: Readonly<Record<string, Class>> | undefined;
  /** How a handler that throws is tried again. */
  readonly retry?: RetryOptions | undefined;
  /** What `this.runtime.service` gives. The silo neither starts nor stops them. */
  readonly services?: ServiceSource | undefined;
  /** Chains round calls, publishes and deliveries. They run before a grain type's own. */
  readonly interceptors?: Interceptors | undefined;
  /** The system's by default. */
  readonly clock?: Clock | undefined;
  /** Fails a turn that changes a state through its `value`. It encodes every state at every turn, so it is for tests. */
  readonly checkState?: boolean | undefined;
  /** Makes it one of a cluster, with the other silos of the same store and `serviceId`, and lets clients connect. */
  readonly cluster?: ClusterOptions | undefined;
  /** How long a call may take, waiting included, and how long a handler may take for one event. 30,000 by default. */
  readonly callTimeoutMs?: number | undefined;
  /** How long an unused grain stays active. Fifteen minutes by default. */
  readonly idleMs?: number | undefined;
  /** How many grains are kept in memory. By default one for each 4 KiB of the heap's limit. */
  readonly maxActivations?: number | undefined;
  /** How many calls may wait for one grain. 100,000 by default. */
  readonly maxMailbox?: number | undefined;
  /** How many events a subscription's reader holds for each partition. By default up to 8,192, as the heap allows. */
  readonly bufferSize?: number | undefined;
  /**
   * The codes that `LOG_REPLACED` errors gave. For each, the silo goes on with the log as it is now, and records the loss
   * among the dead letters. A code accepts one loss, so it is harmless to leave in place.
   */
  readonly acceptLoss?: readonly string[] | undefined;
  /** By default, warnings and errors go to standard error. */
  readonly logger?: Logger | undefined;
  /** Stops the start, within about a second. It has no effect on a silo that has started. */
  readonly signal?: AbortSignal | undefined;
}

const store = withMethods('a store, such as memoryStore()', 'open', 'read', 'write', 'scan', 'due', 'close');

export const coreOptionRules = {
  grains: listOf(callable),
  serviceId: identifier,
  store,
  stores: byName(store),
  services: serviceSource,
  clock: withMethods('a clock with now and after methods', 'now', 'after'),
  checkState: flag,
  acceptLoss: listOf(text),
  providers: byName(
    rule(
      'a provider, such as simpleStreams()',
      (value) =>
        isObject(value) &&
        (value.kind === 'simple' || (value.kind === 'durable' && typeof value.createLog === 'function')),
    ),
  ),
  filters: byName(withMethods('an object with a shouldDeliver method', 'shouldDeliver')),
  classes: byName(callable),
  retry: shape({ attempts: integer(1), delayMs: integer(0, MAX_TIMER_MS), maxDelayMs: integer(0, MAX_TIMER_MS) }),
  cluster: clusterOptions,
  ...grainOptionRules,
  maxActivations: integer(1),
  bufferSize: integer(1, 1_000_000),
  logger: withMethods('a logger with info, warn and error methods', 'info', 'warn', 'error'),
  signal: abortSignal,
};

/** The options with their defaults filled in. */
export interface Settings {
  readonly serviceId: string;
  readonly retry: RetrySettings;
  readonly callTimeoutMs: number;
  readonly idleMs: number;
  readonly maxActivations: number;
  readonly maxMailbox: number;
  readonly bufferSize: number | undefined;
  readonly chains: Chains;
  readonly injected: ServiceSource;
  readonly checkState: boolean;
  readonly acceptLoss: readonly string[];
}

export function settingsOf(options: CoreOptions): Settings {
  const { attempts = 6, delayMs = 200, maxDelayMs = Math.max(delayMs, 30_000) } = options.retry ?? {};
  return {
    serviceId: options.serviceId ?? 'default',
    retry: { attempts, delayMs, maxDelayMs },
    callTimeoutMs: options.callTimeoutMs ?? 30_000,
    idleMs: options.idleMs ?? 15 * 60_000,
    maxActivations: options.maxActivations ?? Math.floor(HEAP_BYTES / 4096),
    maxMailbox: options.maxMailbox ?? 100_000,
    bufferSize: options.bufferSize,
    chains: joinChains(options.interceptors),
    injected: options.services ?? {},
    checkState: options.checkState ?? false,
    acceptLoss: options.acceptLoss ?? [],
  };
}
