import { typeNameOf } from '../core/calls/reference.ts';
import type { GrainClass } from '../core/model/grain.ts';
import { flag, integer, listOf, oneOf, rule, shape, withMethods } from '../core/options.ts';
import type { Silo } from '../core/silo/silo.ts';
import { recordKeys } from '../core/storage/record-keys.ts';
import { deferred } from '../core/waiting.ts';

const OPERATIONS = ['read', 'write', 'scan', 'due', 'append', 'read-log'] as const;

/** A method of the `Store`, or `'append'` to one of its logs, or `'read-log'` for any other request to one. */
export type StoreOperation = (typeof OPERATIONS)[number];

/** Which requests to the store go wrong, and how. */
export interface FaultOptions {
  /** All of them by default. */
  readonly on?: StoreOperation | readonly StoreOperation[] | undefined;
  /**
   * `'fail'`, the default, rejects the request untried. `'fail-after'` carries it out and then rejects, as when a reply
   * is lost. `'hang'` holds it until the fault is lifted, and then carries it out.
   */
  readonly effect?: 'fail' | 'fail-after' | 'hang' | undefined;
  /** How many requests it hits. By default all, until it is lifted. */
  readonly times?: number | undefined;
  /** Only reads and writes that name a grain of this type. One request may carry other grains' records too. */
  readonly grain?: GrainClass | string | undefined;
  /** Only this silo's requests. */
  readonly silo?: Silo | undefined;
  /** Hits heartbeats too, so that a silo can lose its place. That takes about three real seconds. False by default. */
  readonly heartbeats?: boolean | undefined;
}

/** A fault that has been injected. */
export interface Fault {
  /** How many requests it has hit. */
  readonly hits: number;
  /** Resolves when it first hits one. */
  readonly hit: Promise<void>;
  /** Ends it, and lets the requests that it holds go on. */
  lift(): void;
}

export interface StoreRequest {
  readonly operation: StoreOperation;
  /** The records that it names. */
  readonly keys: readonly string[];
  readonly silo: Silo | undefined;
}

const operation = oneOf(...OPERATIONS);
const faultOptions = shape({
  on: (value, path) => (Array.isArray(value) ? listOf(operation, { min: 1 }) : operation)(value, path),
  effect: oneOf('fail', 'fail-after', 'hang'),
  times: integer(1),
  grain: rule('a grain class or its type name', (value) => typeof value === 'function' || typeof value === 'string'),
  silo: withMethods('a silo', 'grain', 'stop'),
  heartbeats: flag,
});

const isHeartbeat = (key: string): boolean => key === recordKeys.service || key.startsWith(recordKeys.silo(''));

class InjectedFault implements Fault {
  hits = 0;
  readonly #options: FaultOptions;
  readonly #operations: readonly StoreOperation[];
  readonly #prefix: string | undefined;
  readonly #all: Set<InjectedFault>;
  readonly #lifted = deferred();
  readonly #hit = deferred();
  readonly hit = this.#hit.promise;

  constructor(options: FaultOptions, all: Set<InjectedFault>) {
    this.#options = { ...options };
    this.#operations = [options.on ?? OPERATIONS].flat();
    this.#prefix = options.grain === undefined ? undefined : recordKeys.grain(typeNameOf(options.grain), '');
    this.#all = all;
  }

  lift(): void {
    this.#all.delete(this);
    this.#lifted.resolve();
  }

  matches({ operation, keys, silo }: StoreRequest): boolean {
    const { times = Number.POSITIVE_INFINITY, heartbeats, silo: only = silo } = this.#options;
    const prefix = this.#prefix;
    return (
      this.hits < times &&
      only === silo &&
      this.#operations.includes(operation) &&
      (heartbeats === true || !keys.some(isHeartbeat)) &&
      (prefix === undefined || keys.some((key) => key.startsWith(prefix)))
    );
  }

  async strike<T>({ operation }: StoreRequest, proceed: () => Promise<T>): Promise<T> {
    const { effect } = this.#options;
    this.hits++;
    this.#hit.resolve();
    if (effect === 'hang') return this.#lifted.promise.then(proceed);
    if (effect === 'fail-after') await proceed();
    // It stands for a driver's error, which the silo gives a code.
    throw new Error(`A fault was injected into "${operation}".`);
  }
}

/** The faults of one cluster. The oldest that matches a request decides it. */
export class Faults {
  readonly #all = new Set<InjectedFault>();

  inject(options: FaultOptions): Fault {
    faultOptions(options, 'inject options');
    const fault = new InjectedFault(options, this.#all);
    this.#all.add(fault);
    return fault;
  }

  liftAll(): void {
    for (const fault of this.#all) fault.lift();
  }

  pass<T>(request: StoreRequest, proceed: () => Promise<T>): Promise<T> {
    for (const fault of this.#all) if (fault.matches(request)) return fault.strike(request, proceed);
    return proceed();
  }
}
