import type { Callback } from '../calls/callbacks.ts';
import type { DeadLetters } from '../delivery/dead-letters.ts';
import { Letters } from '../delivery/dead-letters.ts';
import { type Diagnostics, diagnosticsOf } from '../diagnostics/diagnostics.ts';
import { LeftoverRemoval } from '../diagnostics/leftover-removal.ts';
import type { Leftover } from '../diagnostics/leftovers.ts';
import { type MillraceError, messageOf } from '../errors.ts';
import type { Lifetime } from '../lifetime.ts';
import { type Subscriptions, subscriptionsOf } from '../model/administration.ts';
import type { GrainClass } from '../model/grain.ts';
import type { GrainRef } from '../model/grain-ref.ts';
import type { OutsideParts } from '../model/silo-stream.ts';
import { SiloStream, type Stream } from '../model/silo-stream.ts';
import { abortSignal, integer, MAX_TIMER_MS, oneOf, shape, text } from '../options.ts';
import type { Store } from '../ports/store.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import { type Key, keyText } from '../values/keys.ts';
import { abortable, deferred, type WaitOptions, waitOptions } from '../waiting.ts';
import type { Assembly } from './assembly.ts';
import { assemble } from './assembly.ts';
import { drain, drainPass } from './drain.ts';
import { close, start, stop } from './lifecycle.ts';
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
  readonly #silo: Assembly;
  readonly #outside: OutsideParts;
  readonly #lifetime: Lifetime;
  readonly #removal: LeftoverRemoval;
  readonly #ended = deferred<MillraceError | undefined>();
  readonly stopped = this.#ended.promise;
  #stopping: Promise<void> | undefined;

  constructor(silo: Assembly) {
    const { stores, membership, monitors, settings, lifetime } = silo.foundation;
    const { send, handlers, format } = silo.kernel;
    const { channels, letters, replays } = silo.streams;
    const values = silo.outside;
    const deadLetters = new Letters({ letters, replays, channels, values, lifetime });
    this.#silo = silo;
    this.#lifetime = lifetime;
    this.#outside = { values, chain: settings.chains.publish, lifetime };
    this.#removal = new LeftoverRemoval(silo.leftovers, { stores, format, channels, membership }, send);
    this.deadLetters = {
      list: deadLetters.list.bind(deadLetters),
      replay: deadLetters.replay.bind(deadLetters),
      discard: deadLetters.discard.bind(deadLetters),
    };
    this.subscriptions = subscriptionsOf(send, channels, this.#outside);
    this.diagnostics = diagnosticsOf({ send, handlers, membership, channels, monitors }, this.#outside);
  }

  static async start(assembly: Assembly, signal: AbortSignal | undefined): Promise<Silo> {
    const { lifetime, logger } = assembly.foundation;
    const silo = new RunningSilo(assembly);
    await start(assembly, signal, (error) => {
      logger.error({ error: messageOf(error) }, 'The silo has lost its place, and stops.');
      lifetime.beginStopping(error);
      silo.#stopping ??= close(assembly).then(() => silo.#ended.resolve(error));
    });
    return silo;
  }

  static assemblyOf(silo: Silo): Assembly {
    return (silo as RunningSilo).#silo;
  }

  get address(): string | undefined {
    return this.#silo.cluster?.address;
  }

  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>> {
    return this.#silo.references.grain(type, key, this.#silo.outside) as GrainRef<InstanceType<C>>;
  }

  stream<T>(stream: StreamDefinition<T>, key: Key): Stream<T> {
    return new SiloStream(this.#outside, this.#silo.streams.channels.locate(stream, keyText(key)));
  }

  callback<T extends object>(target: T): Callback<T> {
    return this.#silo.callbacks.local.add(target);
  }

  async drain(options: WaitOptions = {}): Promise<void> {
    waitOptions(options, 'drain options');
    const { stopping } = this.#lifetime;
    await drain(this.#silo, options.signal === undefined ? stopping : AbortSignal.any([stopping, options.signal]));
  }

  async status(options: WaitOptions = {}): Promise<SiloStatus> {
    waitOptions(options, 'status options');
    this.#lifetime.assertRunning();
    return abortable(options.signal, () => statusOf(this.#silo));
  }

  async removeLeftovers(leftover: Pick<Leftover, 'kind' | 'name'>, options: WaitOptions = {}): Promise<void> {
    oneOf('type', 'provider', 'subscription')(leftover?.kind, "A leftover's kind");
    text(leftover.name, "A leftover's name");
    waitOptions(options, 'removeLeftovers options');
    this.#lifetime.assertRunning();
    await abortable(options.signal, () => this.#removal.remove(leftover));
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
    this.#lifetime.beginStopping();
    await stop(this.#silo, signal === undefined ? timeout.signal : AbortSignal.any([timeout.signal, signal]));
    clearTimeout(timer);
    this.#ended.resolve(undefined);
  }
}

/** The options have been checked already. */
export function startSiloOn(store: Store, options: CoreOptions): Promise<Silo> {
  return RunningSilo.start(assemble(options, store, drainPass), options.signal);
}

/** For the test kit, which has to kill a silo and look into its grains. */
export const assemblyOf: (silo: Silo) => Assembly = RunningSilo.assemblyOf;
