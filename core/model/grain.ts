import type { Placement } from '../cluster/placement.ts';
import { noteGrainBase } from '../copies.ts';
import { MillraceError } from '../errors.ts';
import type { DeactivationReason } from '../grains/activation.ts';
import type { State, StateOptions } from '../grains/state.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import type { ImplicitSubscription } from '../subscriptions/implicit.ts';
import type { Key } from '../values/keys.ts';
import type { GrainRef } from './grain-ref.ts';
import type { GrainRuntime } from './grain-runtime.ts';
import type { GrainStream } from './grain-stream.ts';
import type { Interceptors } from './interceptors.ts';
import type { MethodOptions } from './method-table.ts';
import type { ObserveOptions, Observer } from './observer.ts';

/** A grain type's `static options`, which override the silo's. */
export interface GrainOptions {
  /** How long an unused grain stays active. `Infinity` keeps it. */
  readonly idleMs?: number | undefined;
  /** How long a call may take, waiting included, and how long a handler may take for one event. */
  readonly callTimeoutMs?: number | undefined;
  /** How many calls and simple-stream events may wait for one grain. */
  readonly maxMailbox?: number | undefined;
  /** Which silo of a cluster runs a grain. `'key'` by default. */
  readonly placement?: Placement | undefined;
  /**
   * Makes it a stateless worker: each silo runs up to this many activations of a key, and a call goes to a free one on
   * the caller's own silo. It has no state or subscriptions, and its publishes happen at once.
   */
  readonly statelessWorkers?: number | undefined;
  /** Makes it a grain service: a stateless worker with one activation on each silo, from the silo's start to its stop. */
  readonly perSilo?: boolean | undefined;
  /** Its calls and timers run beside each other at their `await`s. One that has overlapped another is not undone by a throw. */
  readonly reentrant?: boolean | undefined;
  /** Options of single methods, by name. */
  readonly methods?: Readonly<Record<string, MethodOptions>> | undefined;
  /** They run after the silo's. */
  readonly interceptors?: Interceptors | undefined;
  /** A name from `startSilo({ stores })`, where the whole record of each grain is kept. */
  readonly store?: string | undefined;
}

/** A class that extends `Grain`. */
export interface GrainClass<G extends Grain = Grain> {
  new (): G;
  /** The stored identity, so the class may be renamed or minified. */
  readonly type: string;
  /** The streams whose events wake grains of this type. */
  readonly implicit?: readonly (StreamDefinition | ImplicitSubscription)[];
  /** Overrides of the silo's options, and how its grains are placed and called. */
  readonly options?: GrainOptions;
}

/** What an activation does for its grain. */
export interface GrainContext
  extends Pick<Grain, 'key' | 'state' | 'observe' | 'stream' | 'grain' | 'commit' | 'runtime'> {}

/** The members that a grain class may not redefine. */
export const RESERVED_MEMBERS = ['key', 'state', 'observe', 'stream', 'grain', 'commit', 'runtime'] as const;

// Field initialisers call `this.state`, so the context has to reach the base constructor without an argument.
let constructing: GrainContext | undefined;

export function construct(type: GrainClass, context: GrainContext): Grain {
  constructing = context;
  try {
    return new type();
  } finally {
    constructing = undefined;
  }
}

/**
 * A virtual actor: it always exists, is activated on demand, and runs one atomic turn at a time.
 * Every method of a subclass can be called through a reference, except the hooks and names that start with `_`.
 */
export abstract class Grain {
  readonly #context: GrainContext;

  constructor() {
    if (constructing === undefined) {
      throw new MillraceError(
        'INVALID_GRAIN',
        'Only a silo constructs grains. Get a reference with silo.grain(Type, key).',
      );
    }
    this.#context = constructing;
    constructing = undefined;
  }

  /** The canonical text of this grain's key. */
  get key(): string {
    return this.#context.key;
  }

  /** Everything else that the silo offers a grain. */
  get runtime(): GrainRuntime {
    return this.#context.runtime;
  }

  /** Declares a named, durable state. `initial` gives its value until it is first changed. */
  state<T>(name: string, initial: () => T, options?: StateOptions<T>): State<T> {
    return this.#context.state(name, initial, options);
  }

  /** Sets the handler of this grain's subscriptions to a stream, or with `name` of just that one. */
  observe<T>(stream: StreamDefinition<T>, observer: Observer<T>, options?: ObserveOptions): void {
    this.#context.observe(stream, observer, options);
  }

  /** A stream to publish or subscribe to, as part of this grain's turns. */
  stream<T>(stream: StreamDefinition<T>, key: Key): GrainStream<T> {
    return this.#context.stream(stream, key);
  }

  /** A reference to a grain, by its class or its type name. */
  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>> {
    return this.#context.grain(type, key);
  }

  /** Commits what this call has changed so far, which a later throw will not undo. A delivery may not use it. */
  commit(): Promise<void> {
    return this.#context.commit();
  }

  /** Runs as a turn of its own before the first call or event of an activation. */
  onActivate(): void | Promise<void> {}

  /** Runs as an activation's last turn. It does not run if the process dies. */
  onDeactivate(_reason: DeactivationReason): void | Promise<void> {}
}

noteGrainBase(Grain.prototype);
