import { defineStream, embeddedStore, Grain, memoryStore, startSilo, storeStreams } from 'millrace';
import { onTestFinished } from 'vitest';
import { faultyStore } from '../support/faulty-store.ts';
import { recordingLogger, scratchDir } from '../support/scratch.ts';

export { upTo } from '../contracts/crashes.ts';

/** The memory store's log leaves duplicates to the silo's readers, and the embedded one refuses them itself. */
export const stores = [
  ['memory', () => memoryStore()],
  ['embedded', () => embeddedStore({ dataDir: scratchDir() })],
];

/** One silo after another on the same store, with faults in between. Options given to a later start stay in force. */
export class Rig {
  silo;
  readonly faults;
  readonly logger = recordingLogger();
  #options;

  constructor(store, options) {
    this.faults = faultyStore(store);
    this.#options = {
      providers: { default: storeStreams({ partitions: 1 }) },
      retry: { attempts: 3, delayMs: 1 },
      logger: this.logger,
      ...options,
    };
  }

  async start(options = {}) {
    this.#options = { ...this.#options, ...options };
    this.silo = await startSilo({ ...this.#options, store: this.faults.connect() });
  }

  async restart(options = {}) {
    await this.silo.stop();
    await this.start(options);
  }

  /** Nothing that the silo does from now on reaches the store. */
  async crash() {
    await this.faults.cutOff();
    await this.silo?.stop({ timeoutMs: 0 });
  }

  /** What a `Keeper` holds once all that is published has been handled. */
  async settled(type, key) {
    await this.silo.drain();
    return this.silo.grain(type, key).seen();
  }

  /** A stream's items, as a rewind shows them. */
  async history(stream, key) {
    const items = [];
    const subscription = await this.silo
      .stream(stream, key)
      .subscribe((item) => items.push(item), { from: 'earliest' });
    await this.silo.drain();
    await subscription.unsubscribe();
    return items;
  }

  async laggards() {
    const { partitions } = (await this.silo.status()).providers.default;
    return partitions.reduce((sum, { laggards }) => sum + laggards, 0);
  }
}

export async function startRig(store, options) {
  const rig = new Rig(store, options);
  onTestFinished(() => rig.crash());
  await rig.start();
  return rig;
}

export const Numbers = defineStream('numbers');
export const Relayed = defineStream('relayed');

export class Keeper extends Grain {
  #seen = this.state('seen', () => []);

  keep(item) {
    this.#seen.update((seen) => void seen.push(item));
  }

  seen() {
    return this.#seen.value;
  }
}

/** A grain type that keeps each of a stream's items, and then runs `also(grain, item, event)` in the same turn. */
export function keeperOf(type, stream, also = (_grain, _item, _event) => {}, { implicit = true } = {}) {
  return class extends Keeper {
    static type = type;
    static implicit = implicit ? [stream] : [];

    override onActivate() {
      this.observe(stream, (item, event) => this.handle(item, event));
    }

    handle(item, event) {
      this.keep(item);
      return also(this, item, event);
    }

    async watch(key, options) {
      await this.stream(stream, key).subscribe(options);
    }
  };
}

export const relay = (grain, item) => grain.stream(Relayed, grain.key).next(item);
export const Counter = keeperOf('counter', Numbers);
export const Relay = keeperOf('relay', Numbers, relay);
export const Receiver = keeperOf('receiver', Relayed);
