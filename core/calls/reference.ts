import { MillraceError } from '../errors.ts';
import { ADDRESS, type GrainAddress, type ValueContext } from '../values/context.ts';
import { isFrameworkProbe, PROBED_NAMES } from './framework-probes.ts';
import { type CallOptions, signalOf } from './outgoing.ts';
import { pullResults } from './streaming.ts';

type Callable<T, Hidden> = {
  [K in keyof T]: K extends Hidden | `_${string}` | symbol
    ? never
    : T[K] extends (...args: never[]) => unknown
      ? K
      : never;
}[keyof T];

type Result<R> = 0 extends 1 & R
  ? Promise<R>
  : [R] extends [never]
    ? Promise<never>
    : [R] extends [AsyncGenerator<infer Item>]
      ? AsyncIterable<Item>
      : Promise<Awaited<R>>;

/** A handle on something elsewhere, with an asynchronous twin of each of its methods. It can be stored, passed and published. */
export type Remote<T, Hidden = never> = { readonly [ADDRESS]: GrainAddress } & {
  readonly [K in Callable<T, Hidden>]: T[K] extends (...args: infer A) => infer R ? (...args: A) => Result<R> : never;
};

/** Whoever holds a reference: a grain's activation, a silo's outside, or a client. */
export interface Caller extends ValueContext {
  call(address: GrainAddress, method: string, args: unknown[], options: CallOptions | undefined): Promise<unknown>;
}

/** Names that promises, JSON and the language probe objects for, and so never reach a grain. */
export const isProbe = (name: string): boolean => name === 'then' || name === 'toJSON' || name in Object.prototype;

/** It is in the global registry, so that one copy of the package can use another's references. */
export const WITH_OPTIONS: unique symbol = Symbol.for('millrace.withCallOptions');

export class Reference {
  readonly [ADDRESS]: GrainAddress;
  readonly #caller: Caller;
  readonly #options: CallOptions | undefined;

  constructor(address: GrainAddress, caller: Caller, options?: CallOptions) {
    this[ADDRESS] = address;
    this.#caller = caller;
    this.#options = options;
  }

  /** `mayStream` is for a method that is an async generator, or is not known not to be. */
  static forward(method: string, mayStream: boolean): (this: Reference, ...args: unknown[]) => Promise<unknown> {
    return function (...args) {
      if (!(this instanceof Reference)) {
        const message = `${method} was taken off its grain reference. Call it on the reference, or bind it.`;
        return Promise.reject(new MillraceError('INVALID_ARGUMENT', message));
      }
      const result = this.#caller.call(this[ADDRESS], method, args, this.#options);
      if (mayStream)
        (result as Partial<AsyncIterable<unknown>>)[Symbol.asyncIterator] = () => this.#pull(method, args, result);
      return result;
    };
  }

  [WITH_OPTIONS](options: CallOptions): Reference {
    const earlier = this.#options;
    const context = options.context && { ...earlier?.context, ...options.context };
    const merged = { ...earlier, ...options, context: context ?? earlier?.context };
    return new (this.constructor as typeof Reference)(this[ADDRESS], this.#caller, merged);
  }

  #pull(method: string, args: unknown[], opening: Promise<unknown>): AsyncIterator<unknown> {
    const signal = signalOf(args, this.#options);
    const step = (suffix: string, id: unknown, abortable: boolean): Promise<unknown> =>
      this.#caller.call(this[ADDRESS], method + suffix, [id], {
        ...this.#options,
        signal: abortable ? signal : undefined,
      });
    return pullResults(opening, step, signal);
  }
}

const MAX_FORWARDERS = 1024;
const forwarders = new Map<string, unknown>();

/**
 * Any name may be a method of another silo's newer class, so only those that frameworks probe for are left out.
 * A client calls every method this way, so each name's function is made once.
 */
function forwarderOf(method: string): unknown {
  let forwarder = forwarders.get(method);
  if (forwarder !== undefined || isFrameworkProbe(method)) return forwarder;
  forwarder = Reference.forward(method, true);
  if (forwarders.size < MAX_FORWARDERS) forwarders.set(method, forwarder);
  return forwarder;
}

// Methods that are known up front sit on a prototype of their own, so only the others pay for this proxy.
Object.setPrototypeOf(
  Reference.prototype,
  new Proxy(
    {},
    {
      get: (target, name, receiver) =>
        typeof name === 'symbol' || isProbe(name) ? Reflect.get(target, name, receiver) : forwarderOf(name),
    },
  ),
);

export type ReferenceClass = new (address: GrainAddress, caller: Caller) => object;

export function referenceClass(methods: Iterable<readonly [name: string, streams: boolean]>): ReferenceClass {
  class GrainReference extends Reference {}
  for (const [name, streams] of methods)
    Object.defineProperty(GrainReference.prototype, name, { value: Reference.forward(name, streams) });
  return GrainReference;
}

const AnyReference = referenceClass([]);
const unhostedClasses = new WeakMap<object, ReferenceClass>();

/** For a grain whose class is not hosted here. If `type` is that class, a method of it counts even under a probed name. */
export function unhostedReferenceClass(type: unknown): ReferenceClass {
  if (typeof type !== 'function') return AnyReference;
  let found = unhostedClasses.get(type);
  if (found === undefined) {
    const own = PROBED_NAMES.filter((name) => name in Object(type.prototype));
    found = own.length === 0 ? AnyReference : referenceClass(own.map((name) => [name, true]));
    unhostedClasses.set(type, found);
  }
  return found;
}

export function asReference(value: unknown): Reference {
  if (typeof value === 'object' && value !== null && WITH_OPTIONS in value) return value as Reference;
  throw new MillraceError('INVALID_ARGUMENT', 'Expected a grain reference: pass what grain(Type, key) returned.');
}

/** The type name that `grain(type, key)` was given, as a class or as text. */
export function typeNameOf(type: unknown): string {
  const name: unknown = typeof type === 'function' ? Reflect.get(type, 'type') : type;
  if (typeof name === 'string') return name;
  throw new MillraceError('INVALID_ARGUMENT', 'Expected a grain class that has a static `type`, or that type name.');
}
