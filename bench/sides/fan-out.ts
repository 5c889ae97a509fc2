import { join } from 'node:path';
import type { Silo } from 'millrace';
import { Load } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { checkTotals, inTurn, Workload } from '../workload.ts';
import { Counter, Readings, withSilo } from './grains.ts';
import { EVENTS_IN_FLIGHT } from './sizes.ts';

const SUBSCRIBES_IN_FLIGHT = 1000;
const DELIVERIES = 3_000_000;

class Listener extends Counter {
  static override readonly type = 'listener';

  override onActivate(): void {
    this.observe(Readings, (reading) => this.record(reading));
  }

  async listen(): Promise<void> {
    await this.stream(Readings, 'all').subscribe();
  }
}

/** Grains that subscribe to one stream. */
class Audience {
  readonly #silo: Silo;
  readonly #size: number;
  readonly #workload = new Workload(1);
  readonly #publishes: Load;

  constructor(silo: Silo, size: number) {
    const stream = silo.stream(Readings, 'all');
    this.#silo = silo;
    this.#size = size;
    this.#publishes = new Load({
      inFlight: EVENTS_IN_FLIGHT,
      send: (index) => stream.next(this.#workload.reading(index)),
      settle: () => silo.drain(),
    });
  }

  /** Gives the subscribes a second. Each activates its grain. */
  subscribe(): Promise<number> {
    const send = (key: number) => this.#silo.grain(Listener, key).listen();
    const load = new Load({ inFlight: SUBSCRIBES_IN_FLIGHT, send, settle: () => this.#silo.drain() });
    return load.run({ count: this.#size });
  }

  /** Gives the deliveries a second. */
  async publish(events: number): Promise<number> {
    return (await this.#publishes.run({ count: events })) * this.#size;
  }

  async check(): Promise<void> {
    const expected = this.#workload.expected(this.#publishes.sent).of(inTurn(this.#workload.keys, 0));
    const send = async (key: number) =>
      checkTotals(`Listener ${key}`, await this.#silo.grain(Listener, key).totals(), expected);
    await new Load({ inFlight: SUBSCRIBES_IN_FLIGHT, send }).run({ count: this.#size });
  }
}

function withAudience(dataDir: string, size: number, use: (audience: Audience) => Promise<number>): Promise<Sample> {
  return withSilo({ grains: [Listener], dataDir }, async (silo) => {
    const audience = new Audience(silo, size);
    const rate = await use(audience);
    await audience.check();
    return { rate };
  });
}

function deliveries({ dataDir, isTiny }: Setting, size: number): Promise<Sample> {
  const events = isTiny ? 10 : DELIVERIES / size;
  return withAudience(dataDir, isTiny ? size / 100 : size, async (audience) => {
    await audience.subscribe();
    await audience.publish(events / 10);
    return audience.publish(events);
  });
}

async function subscribes({ dataDir, isTiny }: Setting, size: number): Promise<Sample> {
  const subscribeAndProve = async (audience: Audience): Promise<number> => {
    const rate = await audience.subscribe();
    await audience.publish(1);
    return rate;
  };
  // Cold code would slow the smaller size most, and so hide a cost that grows.
  if (!isTiny) await withAudience(join(dataDir, 'warm-up'), 3000, subscribeAndProve);
  return withAudience(join(dataDir, 'measured'), isTiny ? size / 100 : size, subscribeAndProve);
}

export const toFew: Side = (setting) => deliveries(setting, 3000);
export const toMany: Side = (setting) => deliveries(setting, 30_000);
export const subscribeFew: Side = (setting) => subscribes(setting, 3000);
export const subscribeMany: Side = (setting) => subscribes(setting, 30_000);
