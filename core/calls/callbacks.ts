import { MillraceError, quote } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
import { isObject } from '../options.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import type { EncodedCall } from './outgoing.ts';
import { type Caller, isProbe, type Remote, referenceClass } from './reference.ts';

/** No grain type can have this name. The key of such a reference is its owner's id, a space, and a number. */
export const CALLBACK_TYPE = '(callback)';

/** An object of this process that grains can call. */
export interface Callback<T> extends Disposable {
  /** Pass this to a grain. It can be stored, and works for as long as its silo or client runs. */
  readonly reference: Remote<T>;
  /** Calls to it fail with `NOT_FOUND` from now on. */
  close(): void;
}

const CallbackReference = referenceClass([]);

export const noSuchCallback = (): MillraceError =>
  new MillraceError('NOT_FOUND', 'The callback has been closed, or its client or silo has gone.');

/** The callback objects of one silo or client. */
export class LocalCallbacks {
  readonly owner = uniqueId();
  readonly #caller: Caller;
  readonly #targets = new Map<string, Record<string, unknown>>();
  #count = 0;

  constructor(caller: Caller) {
    this.#caller = caller;
  }

  add<T extends object>(target: T): Callback<T> {
    if (!isObject(target)) throw new MillraceError('INVALID_ARGUMENT', 'A callback is an object with methods.');
    const key = `${this.owner} ${this.#count++}`;
    const close = (): void => void this.#targets.delete(key);
    this.#targets.set(key, target);
    return {
      reference: new CallbackReference({ type: CALLBACK_TYPE, key }, this.#caller) as Remote<T>,
      close,
      [Symbol.dispose]: close,
    };
  }

  async call(key: string, [name, bytes, terms]: EncodedCall, signal?: AbortSignal): Promise<Uint8Array> {
    const target = this.#targets.get(key);
    if (target === undefined) throw noSuchCallback();
    const method = isProbe(name) || name.startsWith('_') ? undefined : target[name];
    if (typeof method !== 'function')
      throw new MillraceError('UNKNOWN_METHOD', `The callback has no method ${quote(name)}.`);
    const args = (decodeValue(bytes, this.#caller) as unknown[]).map((arg, index) =>
      terms?.signalAt?.includes(index) ? signal : arg,
    );
    return encodeValue(await method.apply(target, args), this.#caller.classes, 'result');
  }
}
