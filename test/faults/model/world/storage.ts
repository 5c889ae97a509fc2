import { setTimeout as delay } from 'node:timers/promises';
import { memoryStore } from 'millrace';

const silent = { info() {}, warn() {}, error() {} };

/** A memory store that stays open while silos come and go, as a server would. */
export async function openStore() {
  const store = memoryStore();
  await store.open({ serviceId: 'default', logger: silent, shared: true });
  return store;
}

/** `target`, with each of its methods run through `around(method, proceed)`. Optional methods stay optional. */
function intercepted(target, around) {
  return new Proxy(target, {
    get: (_, name) =>
      typeof target[name] === 'function' ? (...args) => around(name, () => target[name](...args)) : target[name],
  });
}

/** One silo's way to the stores and the logs. It meets the outages, and carries nothing once the silo is dead. */
export class StorageLink {
  dead = false;
  readonly #outages;
  readonly #latencyMs;

  /** An outage is `{ server, effect, over }`, with a `link` if only one silo suffers it. */
  constructor(outages, latencyMs) {
    this.#outages = outages;
    this.#latencyMs = latencyMs;
  }

  store(server, store) {
    return intercepted(store, (method, proceed) => {
      if (method === 'open' || method === 'close') return Promise.resolve();
      return method === 'log' ? proceed() : this.#send(server, proceed);
    });
  }

  provider(server, provider) {
    const around = (method, proceed) => {
      if (method === 'close') return proceed();
      // A reader is nearly always in the middle of a wait, so an outage has to meet the page and not the request.
      return method === 'read' ? proceed().then((page) => this.#send(server, () => page)) : this.#send(server, proceed);
    };
    return { ...provider, createLog: (context) => intercepted(provider.createLog(context), around) };
  }

  async #send(server, proceed) {
    if (this.#latencyMs > 0) await delay(this.#latencyMs);
    const outage = [...this.#outages].find((each) => each.server === server && (each.link ?? this) === this);
    if (outage?.effect === 'hang') await outage.over;
    if (this.dead || outage?.effect === 'fail') throw new Error(`${server} is down`);
    const result = await proceed();
    if (this.dead || outage?.effect === 'fail-after') throw new Error(`the reply of ${server} was lost`);
    return result;
  }
}
