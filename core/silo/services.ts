import { setMaxListeners } from 'node:events';
import { CallbackRouter } from '../calls/callback-router.ts';
import { Dispatcher } from '../calls/dispatcher.ts';
import type { Caller } from '../calls/reference.ts';
import { Cluster } from '../cluster/cluster.ts';
import type { Ownership } from '../cluster/ownership.ts';
import { Solo } from '../cluster/solo.ts';
import { Channels } from '../delivery/channels.ts';
import { Complaints } from '../delivery/complaints.ts';
import { Letters } from '../delivery/dead-letters.ts';
import { ForwardedLanes } from '../delivery/forwarded-lanes.ts';
import { TrialQueue } from '../delivery/suspects.ts';
import { Leftovers } from '../diagnostics/leftovers.ts';
import { MillraceError } from '../errors.ts';
import { Catalog } from '../grains/catalog.ts';
import { DueSweeper } from '../grains/due-sweeper.ts';
import { grainTypes } from '../grains/grain-type.ts';
import { Residency } from '../grains/residency.ts';
import { Scheduler } from '../grains/scheduler.ts';
import { HEAP_BYTES } from '../heap.ts';
import type { Republishing } from '../history/republishing.ts';
import type { LaggardBytes } from '../log/partition.ts';
import type { Clock } from '../ports/clock.ts';
import type { Logger } from '../ports/logger.ts';
import { Monitors } from '../ports/monitor.ts';
import type { Store } from '../ports/store.ts';
import { ClockHistory } from '../reminders/clock-history.ts';
import type { Records } from '../storage/records.ts';
import { Stores } from '../storage/stores.ts';
import { Filters } from '../subscriptions/filters.ts';
import { declareImplicit } from '../subscriptions/implicit.ts';
import { systemClock } from '../system-clock.ts';
import { ClassRegistry } from '../values/context.ts';
import { defaultLogger } from './default-logger.ts';
import { republishingOf } from './history.ts';
import { type CoreOptions, type Settings, settingsOf } from './settings.ts';

/** The parts of one silo, through which each finds the others. Making it checks the program, and touches nothing outside. */
export class Services {
  readonly settings: Settings;
  readonly logger: Logger;
  readonly store: Store;
  readonly stores: Stores;
  /** Those of the silo's own store. */
  readonly records: Records;
  readonly ownership: Ownership;
  /** The same as `ownership`, unless the silo runs alone. */
  readonly cluster: Cluster | undefined;
  readonly forwardedLanes: ForwardedLanes = new ForwardedLanes(this);
  readonly classes: ClassRegistry;
  /** Stands for all code outside grains, as the holder of references and the reader of values. */
  readonly outside: Caller;
  readonly filters: Filters;
  readonly catalog: Catalog;
  readonly scheduler: Scheduler;
  readonly residency: Residency;
  readonly sweeper: DueSweeper = new DueSweeper(this);
  readonly dispatcher: Dispatcher = new Dispatcher(this);
  readonly callbacks: CallbackRouter;
  readonly clock: Clock;
  readonly monitors: Monitors;
  readonly channels: Channels;
  readonly letters: Letters;
  readonly leftovers: Leftovers = new Leftovers(this);
  readonly republishing: Republishing;
  readonly clockHistory: ClockHistory;
  readonly complaints: Complaints;
  readonly trials = new TrialQueue();
  readonly laggardBytes: LaggardBytes = { held: 0, limit: HEAP_BYTES / 8 };
  readonly shortestTimeoutMs: number;
  readonly #stopping = new AbortController();
  readonly #closed = new AbortController();
  /** The same as `closed` and `stopping`, and cheaper to read on every call. */
  isClosed = false;
  /** Stores the notes by which a later start tells whether a store has gone back in time. */
  noteHistory: () => Promise<void> = async () => {};
  #running = true;
  /** What waits for the start to succeed, until it has. */
  #atStart: (() => void)[] | undefined = [];

  constructor(options: CoreOptions, store: Store) {
    const { grains = [], providers = {} } = options;
    setMaxListeners(0, this.stopping, this.closed);
    this.settings = settingsOf(options);
    this.logger = options.logger ?? defaultLogger();
    this.store = store;
    this.monitors = new Monitors(this.logger);
    this.clock = options.clock ?? systemClock;
    this.stores = new Stores(store, options.stores ?? {}, this.logger, this.monitors);
    this.records = this.stores.main;
    this.cluster = options.cluster && new Cluster(this, options.cluster);
    this.ownership = this.cluster ?? new Solo(this);
    this.classes = new ClassRegistry(options.classes, (message) => this.logger.warn({}, message));
    this.outside = {
      classes: this.classes,
      reference: (type, key) => this.catalog.reference({ type, key }, this.outside),
      call: (address, method, args, callOptions) =>
        this.#running
          ? this.dispatcher.fromOutside(address, method, args, callOptions)
          : Promise.reject(this.stopping.reason),
    };
    this.filters = new Filters(options.filters ?? {}, this.outside);

    const types = grainTypes(grains, this);
    this.shortestTimeoutMs = Math.min(
      this.settings.callTimeoutMs,
      ...[...types.values()].map((type) => type.callTimeoutMs),
    );
    this.catalog = new Catalog(this, types);
    this.scheduler = new Scheduler(this.shortestTimeoutMs);
    this.residency = new Residency(types, this.settings.maxActivations, this.clock);
    this.callbacks = new CallbackRouter(this);
    this.letters = new Letters(this);
    this.complaints = new Complaints(this.logger);
    this.clockHistory = new ClockHistory(this.records, this.clock);
    this.republishing = republishingOf(this);
    this.channels = new Channels(this, providers);
    for (const channel of this.channels.all) this.filters.check(channel.defaultFilter);
    for (const type of new Set(grains)) declareImplicit(this, type);
  }

  /** Aborts when the silo starts refusing new work from outside. */
  get stopping(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Aborts when nothing more may run. */
  get closed(): AbortSignal {
    return this.#closed.signal;
  }

  get started(): boolean {
    return this.#atStart === undefined;
  }

  whenStarted(action: () => void): void {
    if (this.#atStart === undefined) action();
    else this.#atStart.push(action);
  }

  finishStarting(): void {
    const actions = this.#atStart ?? [];
    this.#atStart = undefined;
    for (const action of actions) action();
  }

  assertRunning(): void {
    if (!this.#running) throw this.stopping.reason;
  }

  beginStopping(cause?: unknown): void {
    this.#running = false;
    this.#stopping.abort(new MillraceError('SILO_STOPPED', 'The silo has stopped, or is stopping.', { cause }));
  }

  close(): void {
    this.isClosed = true;
    this.#closed.abort(this.stopping.reason);
    for (const records of this.stores.all) records.close();
  }
}
