import { MillraceError } from '../errors.ts';
import { ADDRESS, type GrainAddress, type ValueContext } from '../values/context.ts';
import type { Grain } from './grain.ts';

type Callable<G> = {
  [K in keyof G]: K extends keyof Grain | `_${string}` | symbol
    ? never
    : G[K] extends (...args: never[]) => unknown
      ? K
      : never;
}[keyof G];

/** A handle on a grain, with an asynchronous twin of each of its methods. It can be stored, passed and published. */
export type GrainRef<G extends Grain = Grain> = { readonly [ADDRESS]: GrainAddress } & {
  readonly [K in Callable<G>]: G[K] extends (...args: infer A) => infer R ? (...args: A) => Promise<Awaited<R>> : never;
};

/** Whoever holds a reference: a grain's activation, a silo's outside, or a client. */
export interface Caller extends ValueContext {
  call(address: GrainAddress, method: string, args: unknown[]): Promise<unknown>;
}

/** Names that promises, JSON and the language probe objects for, and so never reach a grain. */
export const isProbe = (name: string): boolean => name === 'then' || name === 'toJSON' || name in Object.prototype;

class Reference {
  readonly [ADDRESS]: GrainAddress;
  readonly #caller: Caller;

  constructor(address: GrainAddress, caller: Caller) {
    this[ADDRESS] = address;
    this.#caller = caller;
  }

  static forward(method: string): (this: Reference, ...args: unknown[]) => Promise<unknown> {
    return function (...args) {
      if (!(this instanceof Reference)) {
        const message = `${method} was taken off its grain reference. Call it on the reference, or bind it.`;
        return Promise.reject(new MillraceError('INVALID_ARGUMENT', message));
      }
      return this.#caller.call(this[ADDRESS], method, args);
    };
  }
}

// Methods that are known up front sit on a prototype of their own, so only the others pay for this proxy.
Object.setPrototypeOf(
  Reference.prototype,
  new Proxy(
    {},
    {
      get: (target, name, receiver) =>
        typeof name === 'symbol' || isProbe(name) ? Reflect.get(target, name, receiver) : Reference.forward(name),
    },
  ),
);

export type ReferenceClass = new (address: GrainAddress, caller: Caller) => object;

export function referenceClass(methods: Iterable<string>): ReferenceClass {
  class GrainReference extends Reference {}
  for (const method of methods)
    Object.defineProperty(GrainReference.prototype, method, { value: Reference.forward(method) });
  return GrainReference;
}

/** The type and key of the grain that a reference names. */
export function addressOf(reference: GrainRef): GrainAddress {
  if (!(reference instanceof Reference)) {
    throw new MillraceError('INVALID_ARGUMENT', 'Expected a grain reference: pass what grain(Type, key) returned.');
  }
  return { ...reference[ADDRESS] };
}

/** The type name that `grain(type, key)` was given, as a class or as text. */
export function typeNameOf(type: unknown): string {
  const name: unknown = typeof type === 'function' ? Reflect.get(type, 'type') : type;
  if (typeof name === 'string') return name;
  throw new MillraceError('INVALID_ARGUMENT', 'Expected a grain class that has a static `type`, or that type name.');
}
