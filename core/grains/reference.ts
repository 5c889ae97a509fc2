import { type CallOptions, callOptions, signalOf } from '../calls/outgoing.ts';
import { pullResults } from '../calls/streaming.ts';
import { MillraceError } from '../errors.ts';
import { ADDRESS, type GrainAddress, type ValueContext } from '../values/context.ts';
import type { Grain } from './grain.ts';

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

/** A handle on a grain. An async generator method gives an async iterable, and any other a promise. */
export type GrainRef<G extends Grain = Grain> = Remote<G, keyof Grain>;

/** Whoever holds a reference: a grain's activation, a silo's outside, or a client. */
export interface Caller extends ValueContext {
  call(address: GrainAddress, method: string, args: unknown[], options: CallOptions | undefined): Promise<unknown>;
}

/** Names that promises, JSON and the language probe objects for, and so never reach a grain. */
export const isProbe = (name: string): boolean => name === 'then' || name === 'toJSON' || name in Object.prototype;

class Reference {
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

  static withOptions(reference: Reference, options: CallOptions): Reference {
    const earlier = reference.#options;
    const context = options.context && { ...earlier?.context, ...options.context };
    const merged = { ...earlier, ...options, context: context ?? earlier?.context };
    return new (reference.constructor as typeof Reference)(reference[ADDRESS], reference.#caller, merged);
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

/** A client calls every method this way, so each name's function is made once. */
function forwarderOf(method: string): unknown {
  let forwarder = forwarders.get(method);
  if (forwarder !== undefined) return forwarder;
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

function asReference(value: unknown): Reference {
  if (value instanceof Reference) return value;
  throw new MillraceError('INVALID_ARGUMENT', 'Expected a grain reference: pass what grain(Type, key) returned.');
}

/** The type and key of the grain that a reference names. */
export function addressOf(reference: GrainRef): GrainAddress {
  return { ...asReference(reference)[ADDRESS] };
}

/** A reference to the same grain, whose calls have these options. They are not stored or passed with it. */
export function withCallOptions<R extends GrainRef>(reference: R, options: CallOptions): R {
  callOptions(options, 'call options');
  return Reference.withOptions(asReference(reference), options) as unknown as R;
}

/** The type name that `grain(type, key)` was given, as a class or as text. */
export function typeNameOf(type: unknown): string {
  const name: unknown = typeof type === 'function' ? Reflect.get(type, 'type') : type;
  if (typeof name === 'string') return name;
  throw new MillraceError('INVALID_ARGUMENT', 'Expected a grain class that has a static `type`, or that type name.');
}
