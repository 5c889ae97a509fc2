import { setTimeout as delay } from 'node:timers/promises';
import { memoryStore } from 'millrace';

/** Far more than a sweep of every shard takes. */
const MOST_REQUESTS_A_TICK = 10_000;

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
  readonly #run;
  #requestsThisTick = 0;

  constructor(run) {
    this.#run = run;
  }

  store(server, store) {
    return intercepted(store, (method, proceed) => {
      if (method === 'open' || method === 'close') return Promise.resolve();
      return method === 'log' ? proceed() : this.#send(server, method, proceed);
    });
  }

  provider(server, provider) {
    const around = (method, proceed) => {
      if (method === 'close') return proceed();
      // A reader is nearly always in the middle of a wait, so an outage has to meet the page and not the request.
      return method === 'read'
        ? proceed().then((page) => this.#send(server, method, () => page))
        : this.#send(server, method, proceed);
    };
    return { ...provider, createLog: (context) => intercepted(provider.createLog(context), around) };
  }

  /** A memory store answers within the tick, so a silo that asks it in a loop would freeze every run in the process. */
  #breakLoops(server, method) {
    if (this.#requestsThisTick++ === 0)
      setImmediate(() => {
        this.#requestsThisTick = 0;
      });
    if (this.#requestsThisTick < MOST_REQUESTS_A_TICK) return;
    this.#run.fail('a silo asks its servers in a loop with no pause', `${method} of ${server}`);
    throw new Error(`${server} is swamped`);
  }

  async #send(server, method, proceed) {
    const { scenario, silos } = this.#run;
    this.#breakLoops(server, method);
    if (scenario.latencyMs > 0) await delay(scenario.latencyMs);
    const outage = [...silos.outages].find((each) => each.server === server && (each.link ?? this) === this);
    if (outage?.effect === 'hang') await outage.over;
    if (this.dead || outage?.effect === 'fail') throw new Error(`${server} is down`);
    const result = await proceed();
    if (this.dead || outage?.effect === 'fail-after') throw new Error(`the reply of ${server} was lost`);
    return result;
  }
}
