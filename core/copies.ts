// A process may hold two copies of the package: a library's own beside the app's, or one that a dev server has
// evaluated again. They know each other's objects by symbols in the global registry, whose names may never change.

/** Every copy's `Grain.prototype` is in this set. `Grain` itself carries no mark, since its members are the user's. */
const GRAIN_BASES = Symbol.for('millrace.grainBases');

/** Where a stream definition keeps the options that it was made with, so that another copy can make its own. */
export const STREAM_OPTIONS: unique symbol = Symbol.for('millrace.streamOptions');

const shared = globalThis as { [GRAIN_BASES]?: WeakSet<object> };

export function noteGrainBase(prototype: object): void {
  shared[GRAIN_BASES] ??= new WeakSet();
  shared[GRAIN_BASES].add(prototype);
}

export function extendsAnyGrain(prototype: object | null | undefined): boolean {
  if (prototype === null || prototype === undefined) return false;
  return shared[GRAIN_BASES]?.has(prototype) === true || extendsAnyGrain(Object.getPrototypeOf(prototype));
}

export const ONE_COPY_ADVICE =
  'Load only one copy: "npm ls millrace" lists those that are installed, and a bundler or dev server should leave millrace external.';
