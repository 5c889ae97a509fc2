import { hasCode, MillraceError, wrapError } from '../errors.ts';
import type { EventCodec } from '../ports/provider.ts';
import type { ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { flatten } from '../values/flatten.ts';
import { type Awaitable, ignore, isThenable, recoveryDelayMs, sleep } from '../waiting.ts';
import { isCodecOutage } from './codec-outage.ts';

/** A call that takes longer counts as an outage. Registry clients tend to have no timeout of their own. */
const CODEC_TIMEOUT_MS = 10_000;
/** A codec that has decoded this many payloads at once, and none later, is left until an item is needed. */
const TRIAL_DECODES = 1024;

const CANNOT_ENCODE = "The provider's codec cannot encode the event";
const CANNOT_DECODE = 'The payload cannot be decoded';

/** Where a codec's outage is shown, until the silo closes. */
export interface CodecWatch {
  readonly outage: { failed(operation: string, error: unknown): void; succeeded(operation: string): void };
  readonly closed: AbortSignal;
}

/** For each error that tells of an outage, the call that met it. */
const failedCalls = new WeakMap<object, () => unknown>();

/**
 * Waits for a codec's answer. It rejects with `LOG_UNAVAILABLE` in an outage, and otherwise as the codec did.
 * `again` makes the same call, to find out when the outage is over.
 */
export function codecAnswer<T>(answer: PromiseLike<T>, again: () => unknown): Promise<T> {
  return new Promise((resolve, reject) => {
    const unavailable = (error: MillraceError): void => {
      failedCalls.set(error, again);
      reject(error);
    };
    const timer = setTimeout(() => {
      unavailable(
        new MillraceError('LOG_UNAVAILABLE', `The provider's codec gave no answer in ${CODEC_TIMEOUT_MS} ms.`),
      );
    }, CODEC_TIMEOUT_MS).unref();
    Promise.resolve(answer).then(
      (value) => {
        clearTimeout(timer);
        resolve(value);
      },
      (error: unknown) => {
        clearTimeout(timer);
        if (!isCodecOutage(error)) reject(error);
        else
          unavailable(wrapError('LOG_UNAVAILABLE', "The provider's codec cannot reach a service that it needs", error));
      },
    );
  });
}

/** A user's codec, which may answer at once or later. Its errors have codes, and its outages are reported. */
export class UserCodec {
  /** It has decoded asynchronously. From then on its items are plain data, decoded once and copied for each reader. */
  waits = false;
  /** A filter has read one of its items, and a filter cannot wait. */
  filtered = false;
  readonly #codec: EventCodec;
  readonly #values: ValueContext;
  readonly #watch: CodecWatch | undefined;
  #decodes = 0;
  #waitsToEncode = false;
  /** The call that met the current outage. The outage is over when that call works. */
  #stuck: { readonly input: unknown } | undefined;

  constructor(codec: EventCodec, values: ValueContext, watch: CodecWatch | undefined) {
    this.#codec = codec;
    this.#values = values;
    this.#watch = watch;
  }

  /** Whether to decode a page before its events are dealt. */
  get decodesAhead(): boolean {
    return this.waits || this.filtered || this.#decodes < TRIAL_DECODES;
  }

  /** Fails with `INVALID_EVENT`, or in an outage with `LOG_UNAVAILABLE`. */
  decode(payload: Uint8Array): Awaitable<unknown> {
    let item: unknown;
    try {
      // A codec may return views of its input, which other subscribers must not share.
      item = this.#codec.decode(Buffer.from(payload));
      if (!isThenable(item)) {
        if (this.#decodes < TRIAL_DECODES) this.#decodes++;
        return this.waits ? flatten(item, this.#values.classes) : item;
      }
    } catch (error) {
      throw wrapError('INVALID_EVENT', CANNOT_DECODE, error);
    }
    this.waits = true;
    const decoding = this.#await(item, payload, () => this.#codec.decode(Buffer.from(payload)))
      .then((value) => flatten(value, this.#values.classes))
      .catch((error: unknown) => {
        throw wrapError('INVALID_EVENT', CANNOT_DECODE, error);
      });
    // A reader that cannot wait drops it.
    decoding.catch(ignore);
    return decoding;
  }

  /**
   * Fails with `NOT_STORABLE`, or with `LOG_UNAVAILABLE` once an outage has lasted for `patienceMs`.
   * The caller may change the item as soon as this returns.
   */
  encode(item: unknown, patienceMs: number): Awaitable<Uint8Array> {
    try {
      if (!this.#waitsToEncode) {
        const bytes = this.#codec.encode(item);
        if (!isThenable(bytes)) return Buffer.from(bytes);
        // This call has the caller's own item, and may read it after a change.
        Promise.resolve(bytes).catch(ignore);
        this.#waitsToEncode = true;
      }
    } catch (error) {
      throw wrapError('NOT_STORABLE', CANNOT_ENCODE, error);
    }
    return this.#encodeLater(this.#copy(item), patienceMs);
  }

  /** Reports the error if it tells of this codec's outage. A log can meet one too, as it looks for a record's key. */
  notice(error: unknown, input?: unknown): void {
    const again = failedCalls.get(error as object);
    if (again !== undefined && this.#stuck === undefined) void this.#follow(error, input, again);
  }

  async #encodeLater(item: unknown, patienceMs: number): Promise<Uint8Array> {
    const deadline = performance.now() + patienceMs;
    const closed = this.#watch?.closed;
    const call = (): Awaitable<Uint8Array> => this.#codec.encode(item);
    for (let failures = 1; ; failures++) {
      try {
        return Buffer.from(await this.#await(Promise.resolve(call()), item, call));
      } catch (error) {
        if (!hasCode(error, 'LOG_UNAVAILABLE') || performance.now() >= deadline || closed?.aborted)
          throw wrapError('NOT_STORABLE', CANNOT_ENCODE, error);
        await sleep(recoveryDelayMs(failures), closed);
      }
    }
  }

  /** A codec may take what cannot be copied, such as a message of a generated class. */
  #copy(item: unknown): unknown {
    try {
      return copyValue(item, this.#values, 'event');
    } catch {
      return item;
    }
  }

  async #await<T>(answer: PromiseLike<T>, input: unknown, again: () => unknown): Promise<T> {
    try {
      const value = await codecAnswer(answer, again);
      if (this.#stuck !== undefined && isSame(input, this.#stuck.input)) this.#recovered();
      return value;
    } catch (error) {
      this.notice(error, input);
      throw error;
    }
  }

  /** Repeats the call by itself, since whoever made it may give up, and other calls may be answered from a cache. */
  async #follow(first: unknown, input: unknown, again: () => unknown): Promise<void> {
    if (this.#watch === undefined) return;
    const { outage, closed } = this.#watch;
    const stuck = { input };
    this.#stuck = stuck;
    const goesOn = (): boolean => this.#stuck === stuck && !closed.aborted;
    for (let failures = 1, error: unknown = first; goesOn(); failures++) {
      if (!hasCode(error, 'LOG_UNAVAILABLE')) return this.#recovered();
      outage.failed('codec', error);
      await sleep(recoveryDelayMs(failures), closed);
      if (goesOn())
        error = await codecAnswer(Promise.resolve().then(again), again).then(ignore, (reason: unknown) => reason);
    }
  }

  #recovered(): void {
    this.#stuck = undefined;
    this.#watch?.outage.succeeded('codec');
  }
}

const isSame = (left: unknown, right: unknown): boolean =>
  left instanceof Uint8Array && right instanceof Uint8Array ? Buffer.compare(left, right) === 0 : left === right;
