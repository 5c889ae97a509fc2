import type { Callback } from '../calls/callbacks.ts';
import type { DeadLetters } from '../delivery/dead-letters.ts';
import { type Diagnostics, diagnosticsOf } from '../diagnostics/diagnostics.ts';
import type { Leftover } from '../diagnostics/leftovers.ts';
import { type MillraceError, messageOf } from '../errors.ts';
import { type Subscriptions, subscriptionsOf } from '../model/administration.ts';
import type { GrainClass } from '../model/grain.ts';
import type { GrainRef } from '../model/grain-ref.ts';
import { SiloStream, type Stream } from '../model/silo-stream.ts';
import { abortSignal, integer, MAX_TIMER_MS, oneOf, shape, text } from '../options.ts';
import type { Store } from '../ports/store.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import { type Key, keyText } from '../values/keys.ts';
import { abortable, deferred, type WaitOptions, waitOptions } from '../waiting.ts';
import { drain } from './drain.ts';
import { close, start, stop } from './lifecycle.ts';
import { Services } from './services.ts';
import type { CoreOptions } from './settings.ts';
import { type SiloStatus, statusOf } from './status.ts';

/** Options of `stop`. */
export interface StopOptions {
  /** How long running turns and outboxes get to finish. 30,000 by default. What is left resumes at the next start. */
  readonly timeoutMs?: number | undefined;
  /** Cuts that time short. */
  readonly signal?: AbortSignal | undefined;
}

/** A running host of grains and streams. It keeps its process alive until it is stopped. */
export interface Silo extends AsyncDisposable {
  /** A reference to a grain, by its class or its type name. Making one activates nothing. */
  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>>;
  /** A handle on one stream. Making one reads and stores nothing. */
  stream<T>(stream: StreamDefinition<T>, key: Key): Stream<T>;
  /** Makes an object of this process callable by grains. Every method is, except those whose names start with `_`. */
  callback<T extends object>(target: T): Callback<T>;
  /** The `host:port` at which clients and other silos reach it, if it is one of a cluster. */
  readonly address: string | undefined;
  /** The events that a subscriber could not handle. */
  readonly deadLetters: DeadLetters;
  /** Lists and changes grains' explicit subscriptions from outside. */
  readonly subscriptions: Subscriptions;
  /** Looks into grains and deliveries, for tools and monitors. */
  readonly diagnostics: Diagnostics;
  /** Resolves when it has stopped: with nothing after `stop`, and with the reason if it could not go on. */
  readonly stopped: Promise<MillraceError | undefined>;
  /** Resolves once all that is published so far, and all that follows from it, is handled. Never await it in a handler. */
  drain(options?: WaitOptions): Promise<void>;
  /** Its activations, its cluster, and how far each provider lags. */
  status(options?: WaitOptions): Promise<SiloStatus>;
  /**
   * Removes one of `status().leftovers` for good: its subscriptions, the events that wait for them, and its reminders.
   * Grains' states and dead letters stay.
   */
  removeLeftovers(leftover: Pick<Leftover, 'kind' | 'name'>, options?: WaitOptions): Promise<void>;
  /** Refuses new work, finishes what is running, and closes. A backlog is left for the next start. */
  stop(options?: StopOptions): Promise<void>;
}

const stopOptions = shape({ timeoutMs: integer(0, MAX_TIMER_MS), signal: abortSignal });

class RunningSilo implements Silo {
  readonly deadLetters: DeadLetters;
  readonly subscriptions: Subscriptions;
  readonly diagnostics: Diagnostics;
  readonly #services: Services;
  readonly #ended = deferred<MillraceError | undefined>();
  readonly stopped = this.#ended.promise;
  #stopping: Promise<void> | undefined;

  constructor(services: Services) {
    const { letters } = services;
    this.#services = services;
    this.deadLetters = {
      list: letters.list.bind(letters),
      replay: letters.replay.bind(letters),
      discard: letters.discard.bind(letters),
    };
    this.subscriptions = subscriptionsOf(services);
    this.diagnostics = diagnosticsOf(services);
  }

  static async start(services: Services, signal: AbortSignal | undefined): Promise<Silo> {
    const silo = new RunningSilo(services);
    await start(services, signal, (error) => {
      services.logger.error({ error: messageOf(error) }, 'The silo has lost its place, and stops.');
      services.beginStopping(error);
      silo.#stopping ??= close(services).then(() => silo.#ended.resolve(error));
    });
    return silo;
  }

  static servicesOf(silo: Silo): Services {
    return (silo as RunningSilo).#services;
  }

  get address(): string | undefined {
    return this.#services.cluster?.address;
  }

  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>> {
    return this.#services.catalog.grain(type, key, this.#services.outside) as GrainRef<InstanceType<C>>;
  }

  stream<T>(stream: StreamDefinition<T>, key: Key): Stream<T> {
    return new SiloStream(this.#services, this.#services.channels.locate(stream, keyText(key)));
  }

  callback<T extends object>(target: T): Callback<T> {
    return this.#services.callbacks.local.add(target);
  }

  async drain(options: WaitOptions = {}): Promise<void> {
    waitOptions(options, 'drain options');
    const { stopping } = this.#services;
    await drain(this.#services, options.signal === undefined ? stopping : AbortSignal.any([stopping, options.signal]));
  }

  async status(options: WaitOptions = {}): Promise<SiloStatus> {
    waitOptions(options, 'status options');
    this.#services.assertRunning();
    return abortable(options.signal, () => statusOf(this.#services));
  }

  async removeLeftovers(leftover: Pick<Leftover, 'kind' | 'name'>, options: WaitOptions = {}): Promise<void> {
    oneOf('type', 'provider', 'subscription')(leftover?.kind, "A leftover's kind");
    text(leftover.name, "A leftover's name");
    waitOptions(options, 'removeLeftovers options');
    this.#services.assertRunning();
    await abortable(options.signal, () => this.#services.leftovers.remove(leftover));
  }

  async stop(options: StopOptions = {}): Promise<void> {
    stopOptions(options, 'stop options');
    this.#stopping ??= this.#stop(options);
    await this.#stopping;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  async #stop({ timeoutMs = 30_000, signal }: StopOptions): Promise<void> {
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), timeoutMs);
    this.#services.beginStopping();
    await stop(this.#services, signal === undefined ? timeout.signal : AbortSignal.any([timeout.signal, signal]));
    clearTimeout(timer);
    this.#ended.resolve(undefined);
  }
}

/** The options have been checked already. */
export function startSiloOn(store: Store, options: CoreOptions): Promise<Silo> {
  return RunningSilo.start(new Services(options, store), options.signal);
}

/** For the test kit, which has to kill a silo and look into its grains. */
export const servicesOf: (silo: Silo) => Services = RunningSilo.servicesOf;
