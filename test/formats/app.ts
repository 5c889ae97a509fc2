// The application whose data the fixtures hold. Its names and values are in released bytes, so it may only be added to.
import { IsString } from 'class-validator';
import { addressOf, defineStream, Grain, match, startSilo } from 'millrace';

export const PARTITIONS = 3;
export const FOREVER = { maxAgeMs: Number.POSITIVE_INFINITY };
export const HOUR_MS = 3_600_000;
/** The grains' clock while the fixtures are written. */
export const WRITTEN_AT = Date.UTC(2020, 0, 1);
/** Both are too long, and the key too awkward, to be stored as they are. */
export const LONG_KEY = `a/b%c#d\n${'ü'.repeat(300)}`;
export const LONG_ID = 'id-'.repeat(60);

export class Money {
  constructor(cents) {
    this.cents = cents;
  }
}

export class Order {
  constructor(sku) {
    this.sku = sku;
  }
}
IsString()(Order.prototype, 'sku');

export const Readings = defineStream('readings');
export const Receipts = defineStream('receipts');
export const Samples = defineStream('samples');
export const Noise = defineStream('noise');
export const Orders = defineStream('orders', { schema: Order });

/** One of each kind of value that can be stored, but for a grain reference. */
export function everyValue() {
  const error = Object.assign(new RangeError('too far', { cause: new Error('the cause') }), { code: 'FAR' });
  error.stack = 'RangeError: too far';
  error.cause.stack = 'Error: the cause';
  const numbers = [Uint8Array, Uint8ClampedArray, Int8Array, Uint16Array, Int16Array, Uint32Array, Int32Array];
  return {
    plain: [null, true, false, 0, -1, 255, 2 ** 32, -(2 ** 53), 0.1, '', 'é😀\u2028', 'x'.repeat(300), [[]], { a: {} }],
    missing: undefined,
    odd: [undefined, -0, Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY, -(2n ** 70n), 'half \ud800'],
    dates: [new Date(86_400_123), new Date(Number.NaN)],
    map: new Map([
      [1, new Set(['a', 2n])],
      [{ key: 'object' }, new Date(0)],
    ]),
    entries: JSON.parse('{ "__proto__": 1, "other": 2 }'),
    bare: Object.assign(Object.create(null), { a: 1 }),
    bytes: [Buffer.from([0, 255]), Uint8Array.of(1, 2).buffer],
    typed: [...numbers, Float32Array, Float64Array].map((type) => type.of(1, 100)),
    wide: [BigInt64Array.of(-1n), BigUint64Array.of(1n)],
    error,
    money: new Money(250),
    order: new Order('kettle'),
  };
}

export const sample = (silo) => ({ values: everyValue(), owner: silo.grain('meter', 'a') });
/** A sample as it compares, and what it should then be. */
export const comparable = ({ values, owner }) => ({ values, stack: values.error.stack, owner: addressOf(owner) });
export const SAMPLE = { values: everyValue(), stack: 'RangeError: too far', owner: { type: 'meter', key: 'a' } };

/** Keeps a line for all that it is handed. `trouble(key, item)` may throw, or hang. */
function recorders(trouble) {
  return class extends Grain {
    #seen = this.state('seen', () => []);

    onActivate() {
      for (const stream of [Readings, Receipts]) {
        this.observe(stream, {
          next: (item, { subscription, context }) => {
            this._note([subscription, item.n, context?.tenant].filter(Boolean).join(' '));
            return trouble(this.key, item);
          },
          error: (error) => this._note(`error ${error.message}`),
          complete: () => this._note('complete'),
        });
      }
      this.runtime.onReminder(({ name, missed }) => this._note(`${name} missed ${missed}`));
    }

    _note(line) {
      this.#seen.update((seen) => void seen.push(line));
    }

    seen() {
      return this.#seen.value;
    }

    async watch(key, options) {
      await this.stream(Readings, key).subscribe(options);
    }

    remind(name, options) {
      this.runtime.setReminder(name, options);
    }
  };
}

/** The options of a silo whose grains' clock stands at `now`. */
export function application({ store, provider, now, trouble = () => {} }) {
  const Recorder = recorders(trouble);
  const recorder = (type, ...implicit) => Object.assign(class extends Recorder {}, { type, implicit });

  class Courier extends Recorder {
    static type = 'courier';
    #sent = this.state('sent', () => 0, { store: 'archive' });

    async send(n) {
      this.#sent.set(n);
      await this.stream(Receipts, 'office').next({ n });
    }

    sent() {
      return this.#sent.value;
    }

    async drop(name) {
      for (const each of this.runtime.subscriptions()) if (each.name === name) await each.unsubscribe();
    }
  }

  class Vault extends Grain {
    static type = 'vault';
    #here = this.state('here', () => null, { version: 3 });
    #there = this.state('there', () => null, { store: 'archive' });

    put(value) {
      this.#here.set(value);
      this.#there.set(value);
    }

    get() {
      return [this.#here.value, this.#there.value];
    }

    refuse() {
      throw Object.assign(new TypeError('It is locked.'), { code: 'LOCKED' });
    }
  }

  return {
    serviceId: 'frozen',
    grains: [
      recorder('meter', Readings),
      recorder('alarm', { stream: Readings, name: 'hot', filter: match({ hot: true }), key: () => 'all' }),
      recorder('clerk', Receipts),
      recorder('watcher'),
      Courier,
      Vault,
    ],
    store,
    stores: { archive: store },
    providers: { default: provider },
    filters: { multiple: { shouldDeliver: (_stream, item, { of }) => BigInt(item.n) % of === 0n } },
    classes: { money: Money },
    retry: { attempts: 2, delayMs: 1 },
    clock: { now: () => now, after: () => () => {} },
    logger: { info() {}, warn() {}, error() {} },
  };
}

/** A silo three and a half hours after the fixtures were written, whose grains have no more trouble. */
export const startLater = (backend, options = {}) =>
  startSilo({ ...application({ ...backend, now: WRITTEN_AT + 3.5 * HOUR_MS }), ...options });
