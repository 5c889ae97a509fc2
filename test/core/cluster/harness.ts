import { randomUUID } from 'node:crypto';
import { connect, defineStream, Grain, memoryStore, simpleStreams, startSilo } from 'millrace';
import { onTestFinished } from 'vitest';
import { recordingLogger } from '../../support/scratch.ts';

export const Numbers = defineStream('numbers');
export const Doubles = defineStream('doubles');
export const Signals = defineStream('signals', { provider: 'simple' });

// A client goes on dialling a stopped silo’s port, which another test process may be given next.
export const SECRET = `open sesame ${randomUUID()}`;

export { coded, errorOf, gate } from '../support.ts';
export const range = (count) => Array.from({ length: count }, (_, index) => index);
export const keys = range(40).map((index) => `k${index}`);

/** The name of the silo that has each of the keys' grains. */
export const placesOf = (caller, type, some = keys) => Promise.all(some.map((key) => caller.grain(type, key).where()));

/** A key whose grain is on the silo of that name. */
export const keyOn = async (caller, type, name) => keys[(await placesOf(caller, type)).indexOf(name)];

/** Silos in this process, on one memory store and real sockets. `grainsFor(name)` gives each silo its own classes. */
export function testCluster(grainsFor, defaults = {}) {
  const store = memoryStore();
  const logger = recordingLogger();
  const open = [];
  onTestFinished(async () => {
    for (const each of open.reverse()) await (each.close?.() ?? each.stop());
  });
  const self = {
    store,
    logger,
    async start(name, { cluster, ...options } = {}) {
      const silo = await startSilo({
        grains: grainsFor(name),
        store,
        logger,
        providers: { simple: simpleStreams() },
        retry: { attempts: 2, delayMs: 1 },
        cluster: { secret: SECRET, labels: { name }, ...cluster },
        ...defaults,
        ...options,
      });
      open.push(silo);
      return silo;
    },
    async connect(silos, options = {}) {
      const client = await connect({ seeds: silos.map((silo) => silo.address), secret: SECRET, ...options });
      open.push(client);
      return client;
    },
    /** Starts a silo for each letter. */
    startAll: (names, options = {}) => Promise.all([...names].map((name) => self.start(name, options))),
  };
  return self;
}

/** A grain that lists its numbers and passes each on doubled, and one that lists those. Both tell where they are. */
export function twoStages(silo, options = {}) {
  class Lister extends Grain {
    list = this.state('list', () => []);
    where() {
      return silo;
    }
    seen() {
      return this.list.value;
    }
    add(item) {
      this.list.update((list) => void list.push(item));
    }
  }
  class First extends Lister {
    static type = 'first';
    static implicit = [Numbers];
    static options = options;
    onActivate() {
      this.observe(Numbers, (number) => {
        this.add(number);
        return this.stream(Doubles, `to ${this.key}`).next(2 * number);
      });
    }
  }
  class Second extends Lister {
    static type = 'second';
    static implicit = [Doubles];
    static options = options;
    onActivate() {
      this.observe(Doubles, (number) => this.add(number));
      this.observe(Signals, (signal) => this.add(signal));
    }
  }
  return [First, Second];
}
