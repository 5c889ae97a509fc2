import { MillraceError, quote } from '../errors.ts';
import { callable, identifier, integer, shape, text } from '../options.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import type { ADDRESS } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { ignore, isThenable } from '../waiting.ts';
import type { Activation } from './activation.ts';
import type { ChangedState } from './draft.ts';
import type { StoredState } from './grain-record.ts';
import { missingStore } from './outside-state.ts';
import { findState } from './state-list.ts';

/** `T` with every level read-only. */
export type DeepReadonly<T> = T extends
  | string
  | number
  | Date
  | ArrayBufferView
  | { readonly [ADDRESS]: unknown }
  | ((...args: never[]) => unknown)
  ? T
  : T extends ReadonlyMap<infer K, infer V>
    ? ReadonlyMap<DeepReadonly<K>, DeepReadonly<V>>
    : T extends ReadonlySet<infer V>
      ? ReadonlySet<DeepReadonly<V>>
      : T extends object
        ? { readonly [K in keyof T]: DeepReadonly<T[K]> }
        : T;

/** One named, durable state of a grain. Its changes commit with the turn. */
export interface State<T> {
  /** For reading only: a change that is made through it is not saved. */
  readonly value: DeepReadonly<T>;
  /** Changes the value in place. `change` must be synchronous, and must not return a replacement. */
  update(change: (value: T) => void): void;
  /** Replaces the value with a copy of `value`. */
  set(value: T | DeepReadonly<T>): void;
  /** Removes it from the store, so that it has its initial value again. Subscriptions and reminders stay. */
  clear(): void;
}

/** How a state's shape changes between releases of a program. */
export interface StateOptions<T> {
  /** A name from `startSilo({ stores })`. The value is kept there, and passes through the grain's own record on its way. */
  readonly store?: string | undefined;
  /** 1 by default. */
  readonly version?: number | undefined;
  /** Turns a value that was stored under an older version into the current one. */
  readonly upgrade?: ((stored: unknown, version: number) => T) | undefined;
}

const stateOptions = shape({ version: integer(1), upgrade: callable, store: identifier });
const UNREAD = Symbol('unread');

/** A state, as its activation sees it. */
export interface DeclaredState {
  readonly name: string;
  readonly earlier: DeclaredState | undefined;
  /** Throws if it was changed through its `value`. */
  check(): void;
}

export class StateCell<T> implements State<T>, ChangedState, DeclaredState {
  readonly name: string;
  earlier: DeclaredState | undefined;
  readonly #activation: Activation;
  readonly #initial: () => T;
  readonly #options: StateOptions<T> | undefined;
  #value: T | typeof UNREAD = UNREAD;
  /** How it differs from what the record holds. */
  #change: 'none' | 'value' | 'cleared' = 'none';
  /** With `checkState`, the value's bytes after its last proper change. */
  #checked: Uint8Array | undefined;
  /** What read-only calls see. A writer beside them changes the other copy in place, and may yet undo that. */
  #settled: { readonly value: T; readonly checked: Uint8Array | undefined } | undefined;

  constructor(activation: Activation, name: string, initial: () => T, options: StateOptions<T> | undefined) {
    text(name, "A state's name");
    callable(initial, "A state's initial value");
    if (options !== undefined) stateOptions(options, 'state options');
    this.name = name;
    this.#activation = activation;
    this.#initial = initial;
    this.#options = options;
  }

  get value(): DeepReadonly<T> {
    const { host } = this.#activation;
    if (!host.type.overlaps || host.current?.readsOnly !== true) return this.#current() as DeepReadonly<T>;
    if (this.#settled === undefined) {
      const value = this.#change === 'none' ? copyValue(this.#current(), host, this.name) : this.#read();
      this.#settled = { value, checked: host.type.checksState ? this.#bytes(value) : undefined };
    }
    return this.#settled.value as DeepReadonly<T>;
  }

  update(change: (value: T) => void): void {
    const value = this.#current();
    if (typeof value !== 'object' || value === null) throw this.#misuse('holds no object to change in place. Use set');
    this.check();
    this.#touch('value');
    let returned: unknown;
    try {
      returned = change(value);
    } finally {
      this.#remember();
    }
    if (typeof returned !== 'object' || returned === null || returned === value) return;
    if (isThenable(returned)) {
      returned.then(undefined, ignore);
      throw this.#misuse(
        'was updated by an async function, whose later changes would be lost. Await first, then update',
      );
    }
    if (!contains(value, returned)) {
      throw this.#misuse(
        'was updated by a function that returned a new object, which would be lost. Use set, or put braces round the function body',
      );
    }
  }

  set(value: T | DeepReadonly<T>): void {
    if (this.#value === UNREAD) this.#stored();
    const copy = copyValue(value as T, this.#activation.host, this.name);
    this.#touch('value');
    this.#value = copy;
    this.#remember();
  }

  clear(): void {
    if (this.#value === UNREAD) this.#stored();
    const initial = copyValue(this.#initial(), this.#activation.host, this.name);
    this.#touch('cleared');
    this.#value = initial;
    this.#remember();
  }

  encode(): StoredState {
    const value = this.#change === 'cleared' ? undefined : this.#bytes(this.#current());
    const store = this.#options?.store;
    return store === undefined ? [this.name, this.#version, value] : [this.name, this.#version, value, store];
  }

  kept(): void {
    this.#change = 'none';
    this.#settled = undefined;
  }

  revert(): void {
    this.#value = UNREAD;
    this.#change = 'none';
    this.#checked = undefined;
  }

  check(): void {
    const settled = this.#settled;
    if (settled?.checked !== undefined && Buffer.compare(settled.checked, this.#bytes(settled.value)) !== 0)
      this.#settled = undefined;
    else if (this.#checked !== undefined && Buffer.compare(this.#checked, this.#bytes(this.#current())) !== 0)
      this.revert();
    else return;
    throw this.#misuse(
      'was changed outside update, through its value or an object that it shares, so the change would be lost',
    );
  }

  #touch(change: 'value' | 'cleared'): void {
    const draft = this.#activation.turn().draft();
    if (this.#change === 'none') draft.touch(this);
    this.#change = change;
  }

  #bytes(value: T): Uint8Array {
    return encodeValue(value, this.#activation.host.classes, this.name);
  }

  #remember(): void {
    if (!this.#activation.host.type.checksState) return;
    this.#checked = undefined;
    this.#checked = this.#bytes(this.#current());
  }

  get #version(): number {
    return this.#options?.version ?? 1;
  }

  #current(): T {
    if (this.#value !== UNREAD) return this.#value;
    const value = this.#read();
    this.#value = value;
    this.#remember();
    return value;
  }

  /** Refuses a newer version and a value in a missing store, which this code could only misread or overwrite. */
  #stored(): StoredState | undefined {
    const { ledger, host } = this.#activation;
    const stored = findState(ledger.record.states, this.name);
    if (stored !== undefined && stored[1] > this.#version) {
      const cause = new MillraceError('FORMAT_TOO_NEW', 'A newer release of the program stored it.');
      throw this.#misuse(`is stored at version ${stored[1]}, and this code knows only version ${this.#version}`, {
        cause,
      });
    }
    const { stores } = host.type.storage;
    const missing = missingStore(stores, this.#options?.store) ?? missingStore(stores, stored?.[3]);
    if (missing !== undefined) throw missing;
    return stored;
  }

  #read(): T {
    const { host } = this.#activation;
    const stored = this.#stored();
    const [, version = 0, bytes] = stored ?? [];
    if (bytes === undefined) return copyValue(this.#initial(), host, this.name);
    if (version === this.#version) return decodeValue(bytes, host) as T;
    const upgrade = this.#options?.upgrade;
    if (upgrade === undefined)
      throw this.#misuse(`is stored at version ${version}, and has no upgrade to version ${this.#version}`);
    const upgraded = upgrade(decodeValue(bytes, host), version);
    if (upgraded === undefined) throw this.#misuse('has an upgrade function that returned nothing');
    return copyValue(upgraded, host, this.name);
  }

  #misuse(problem: string, options?: ErrorOptions): MillraceError {
    return new MillraceError(
      'INVALID_STATE',
      `The state ${quote(this.name)} of ${this.#activation.host.label} ${problem}.`,
      options,
    );
  }
}

/** An arrow such as `(s) => s.names.add(name)` returns a part of the state, and loses nothing. */
function contains(root: object, wanted: object): boolean {
  const seen = new Set<object>([root]);
  for (const container of seen) {
    if (ArrayBuffer.isView(container)) continue;
    for (const member of container instanceof Map || container instanceof Set
      ? container.values()
      : Object.values(container)) {
      if (member === wanted) return true;
      if (typeof member === 'object' && member !== null) seen.add(member);
    }
  }
  return false;
}
