import { MillraceError } from '../errors.ts';

/** Names one grain. */
export interface GrainAddress {
  /** The class's `static type`. */
  readonly type: string;
  /** The key's canonical text. */
  readonly key: string;
}

/** The property under which a grain reference keeps its address. Every copy of the package has the same. */
export const ADDRESS: unique symbol = Symbol.for('millrace.address');

/** Any class, whatever its constructor takes. */
export type Class<T = object> = abstract new (...args: never[]) => T;

// A schema class is registered by `defineStream`, so that a handler can keep the instance it was given.
const SCHEMA_PREFIX = 'schema:';
const schemaNames = new WeakMap<object, string>();
const schemaPrototypes = new Map<string, object>();

export function registerSchemaClass(name: string, type: Class): void {
  schemaNames.set(type.prototype, SCHEMA_PREFIX + name);
  schemaPrototypes.set(SCHEMA_PREFIX + name, type.prototype);
}

const unexplored: (() => void)[] = [];

/** A schema's nested classes are found by loading its library, so that is put off until a class turns up unknown. */
export function exploreLater(explore: () => void): void {
  unexplored.push(explore);
}

function afterExploring<T>(find: () => T | undefined): T | undefined {
  if (find() === undefined) for (const explore of unexplored.splice(0)) explore();
  return find();
}

const MAX_WARNINGS = 100;

/** The classes whose instances may be stored, under names that outlive renaming and minifying. */
export class ClassRegistry {
  readonly #names = new Map<object, string>();
  readonly #prototypes = new Map<string, object>();
  readonly #warn: ((message: string) => void) | undefined;
  readonly #warned = new Set<string>();

  /** `warn` hears of values that are accepted, but do not come back whole. */
  constructor(classes: Readonly<Record<string, Class>> = {}, warn?: (message: string) => void) {
    this.#warn = warn;
    for (const [name, type] of Object.entries(classes)) {
      // A class may be listed under an old name too. The first name is the one that is written.
      if (!this.#names.has(type.prototype)) this.#names.set(type.prototype, name);
      this.#prototypes.set(name, type.prototype);
    }
  }

  nameOf(prototype: object): string | undefined {
    return this.#names.get(prototype) ?? afterExploring(() => schemaNames.get(prototype));
  }

  /** Whether `prototypeOf` has a class to give. */
  knows(name: string): boolean {
    return name.startsWith(SCHEMA_PREFIX) ? this.prototypeOf(name) !== Object.prototype : this.#prototypes.has(name);
  }

  warnOnce(message: string): void {
    if (this.#warned.has(message) || this.#warned.size >= MAX_WARNINGS) return;
    this.#warned.add(message);
    this.#warn?.(message);
  }

  prototypeOf(name: string): object {
    if (name.startsWith(SCHEMA_PREFIX)) return afterExploring(() => schemaPrototypes.get(name)) ?? Object.prototype;
    const prototype = this.#prototypes.get(name);
    if (prototype !== undefined) return prototype;
    throw new MillraceError(
      'NOT_STORABLE',
      `A stored value is a ${JSON.stringify(name)}. List that class in startSilo({ classes }).`,
    );
  }
}

/** What it takes to bring a value back to life for one reader. */
export interface ValueContext {
  readonly classes: ClassRegistry;
  reference(type: string, key: string): object;
}

/** For code that only encodes, and has no silo. */
export const detachedValues: ValueContext = {
  classes: new ClassRegistry(),
  reference() {
    throw new MillraceError('NOT_SUPPORTED', 'A grain reference needs a silo.');
  },
};
