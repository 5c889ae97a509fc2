import { defineStream, Grain, startSilo } from 'millrace';
import { expect, onTestFinished } from 'vitest';
import { recordingLogger } from '../../support/scratch.ts';

export const Events = defineStream('events');

export const range = (length, first = 0) => Array.from({ length }, (_, n) => first + n);

export const coded = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });

/** A promise that a test opens by hand. */
export function gate() {
  let open = (_value?) => {};
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** A store whose `write` goes through `intercept(writes, write)`. */
export function interceptWrites(store, intercept) {
  const write = (writes) => intercept(writes, () => store.write(writes));
  return new Proxy(store, {
    get: (target, name) => (name === 'write' ? write : (target[name]?.bind?.(target) ?? target[name])),
  });
}

/** Keeps in its state all that it hears, with marks as text. */
export class Listener extends Grain {
  static type = 'listener';
  #heard = this.state('heard', () => []);

  onActivate() {
    this.observe(Events, {
      next: (item, event) => this._keep(item, event),
      error: (error, event) => this._keep(`error: ${error.message}`, event),
      complete: (event) => this._keep('complete', event),
    });
  }

  _keep(item, event = {}) {
    this.#heard.update((heard) => void heard.push({ item, ...event }));
  }

  async subscribe(key, options = {}) {
    await this.stream(Events, key).subscribe(options);
  }

  async unsubscribe(name = 'default') {
    await this._handle(name)?.unsubscribe();
  }

  async rewind(to, name = 'default') {
    await this._handle(name).rewind(to);
  }

  _handle(name) {
    return this.runtime.subscriptions().find((subscription) => subscription.name === name);
  }

  subscriptions() {
    return this.runtime.subscriptions().map(({ name, stream, filter }) => ({ name, stream, filter }));
  }

  heard() {
    return this.#heard.value;
  }

  async publish(key, ...items) {
    for (const item of items) await this.stream(Events, key).next(item);
  }
}

/** A test's silo, through its restarts. Its streams have the key `k` unless they are given another. */
class App {
  silo;
  logger = recordingLogger();
  #backend;
  #delivery;
  #options = { retry: { attempts: 2, delayMs: 1 } };

  constructor(backend, delivery) {
    this.#backend = backend;
    this.#delivery = delivery;
  }

  /** The changes add to the options of the start before. */
  async restart(changes = {}) {
    await this.silo?.stop();
    this.#options = { ...this.#options, ...changes };
    const { grains = [], provider = {}, onWrite, ...options } = this.#options;
    const store = this.#backend.store();
    this.silo = await startSilo({
      ...options,
      grains: [Listener, ...grains],
      logger: this.logger,
      serviceId: this.#backend.serviceId,
      store: onWrite === undefined ? store : interceptWrites(store, onWrite),
      providers: { default: this.#backend.provider(provider) },
    });
  }

  stream(key = 'k', definition = Events) {
    return this.silo.stream(definition, key);
  }

  grain(key, type = Listener) {
    return this.silo.grain(type, key);
  }

  /** The items that a grain has heard, once nothing more is on its way. */
  async items(key, type = Listener) {
    await this.silo.drain();
    return (await this.grain(key, type).heard()).map(({ item }) => item);
  }

  /** Subscribes from outside, and gathers what arrives. */
  async collect(options = {}, stream = this.stream()) {
    const [items, events] = [[], []];
    const next = (item, event) => {
      items.push(item);
      events.push(event);
    };
    return { items, events, handle: await stream.subscribe(next, options) };
  }

  /** The messages of the subscribers' failures, from wherever this kind of provider reports them. */
  async failuresOf(publishing) {
    if (this.#delivery === 'awaited') {
      return publishing.then(
        () => [],
        (error) => [error.message],
      );
    }
    await publishing;
    await this.silo.drain();
    if (this.#delivery === 'durable') return (await this.silo.deadLetters.list()).map(({ error }) => error.message);
    return this.logger.lines.filter(({ level }) => level === 'warn').map(({ fields }) => fields.error);
  }

  /** Lets retention take all that the log holds. */
  async dropHistory() {
    const { dropHistory } = this.#backend;
    if (dropHistory === undefined) await this.restart({ provider: { retention: { maxAgeMs: 20 } } });
    else await dropHistory(this.silo);
    const partitions = async () => (await this.silo.status()).providers.default.partitions;
    await expect.poll(async () => (await partitions()).every(({ start, end }) => start === end)).toBe(true);
    await this.restart({ provider: {} });
  }
}

/** `start` takes a silo's options, with `provider` for the provider's, and `onWrite` to see the store's writes. */
export function harness(setup, delivery) {
  return async (options = {}) => {
    const app = new App(await setup(), delivery);
    onTestFinished(() => app.silo?.stop({ timeoutMs: 2000 }));
    await app.restart(options);
    return app;
  };
}
