import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UNCHANGED } from '../../../core/storage/records.ts';
import { ExplicitSubscriptions } from '../../../core/subscriptions/explicit.ts';

// Silos run the real protocol over a store and links in which every step waits for the schedule to pick it. One
// partition changes hands, and its reader goes past events for the subscriptions that its silo knows.
const SILOS = 3;
const grain = { type: 'reader', key: 'r' };
const settle = async () => {
  for (let turns = 0; turns < 20; turns++) await undefined;
};

class World {
  store = new Map();
  steps = [];
  /** The log's end, the checkpoint, and the offsets that each subscription has been given. */
  end = 0;
  checkpoint = 0;
  given = new Map();
  /** What the grain's record says, and what its outbox has yet to do. */
  subscriptions = [];
  ended = new Set();
  outbox = [];
  silos = Array.from({ length: SILOS }, (_, index) => this.newSilo(index));
  reader;
  /** The silo that has the grain, and whether it is sending the outbox. */
  home = 0;
  sending;

  constructor(readonly forgetsToWait = false) {}

  /** A step of a silo that has died never happens. */
  step(silo, action) {
    return new Promise((resolve) => this.steps.push({ silo, run: () => resolve(action()) }));
  }

  newSilo(index) {
    const silo = { index, loaded: false, protocol: undefined };
    const update = (key, change) =>
      this.step(silo, () => {
        const next = change(this.store.get(key));
        if (next === undefined) this.store.delete(key);
        else if (next !== UNCHANGED) this.store.set(key, this.forgetsToWait ? { ...next, unannounced: false } : next);
        return this.store.get(key);
      });
    const world = this;
    silo.protocol = new ExplicitSubscriptions({
      provider: 'default',
      records: {
        update,
        get: (key) => update(key, () => UNCHANGED),
        create: (key, value) => update(key, (stored) => (stored === undefined ? value : UNCHANGED)),
        remove: (key) => update(key, () => undefined),
        async *scan() {
          yield* await world.step(silo, () => [...world.store.values()]);
        },
      },
      filterOf: () => undefined,
      partitionsOf: async () => [0],
      tellAll: async (operation, payload) => {
        const hear = ({ protocol }) =>
          operation === 'subscribed' ? protocol.take(payload) : protocol.forget(payload[1]);
        await Promise.all(
          this.silos.filter((other) => other !== silo).map((other) => this.step(silo, () => hear(other))),
        );
      },
    });
    silo.protocol.load().then(() => {
      silo.loaded = true;
    });
    return silo;
  }

  subscribe() {
    const subscription = {
      id: `s${this.subscriptions.length}`,
      provider: 'default',
      name: 'n',
      namespace: 'news',
      key: 'k',
      starts: [[0, this.end]],
    };
    this.subscriptions.push(subscription);
    this.given.set(subscription.id, new Set());
    this.outbox.push((protocol) => protocol.add(subscription, grain));
  }

  unsubscribe(choice) {
    const id = this.subscriptions[choice % this.subscriptions.length]?.id;
    if (id === undefined) return;
    this.ended.add(id);
    this.outbox.push((protocol) => protocol.remove(id));
  }

  async send() {
    const silo = this.silos[this.home];
    if (this.sending === silo || this.outbox.length === 0) return;
    this.sending = silo;
    await this.outbox[0](silo.protocol);
    this.outbox.shift();
    this.sending = undefined;
  }

  crash(index) {
    const dead = this.silos[index];
    this.steps = this.steps.filter(({ silo }) => silo !== dead);
    this.silos[index] = this.newSilo(index);
    if (this.reader?.silo === dead) this.reader = undefined;
    if (this.home === index) this.home = (index + 1) % SILOS;
  }

  async handOver(index) {
    const silo = this.silos[index];
    if (!silo.loaded) return;
    this.reader?.silo.protocol.detach(0);
    const reader = { silo, position: this.checkpoint, actions: [], attached: false };
    this.reader = reader;
    await silo.protocol.refresh(0);
    if (this.reader !== reader) return;
    reader.attached = true;
    silo.protocol.attach(0, {
      catchUp: (id, from) => this.give(id, from, reader.position),
      drop() {},
      afterNextSave: (action) => reader.actions.push(action),
    });
  }

  give(id, from, to) {
    for (let offset = from; offset < to; offset++) this.given.get(id).add(offset);
  }

  readAndSave() {
    const { reader } = this;
    if (!reader?.attached) return;
    for (const { id, starts } of reader.silo.protocol.index.all())
      this.give(id, Math.max(reader.position, starts[0][1]), this.end);
    reader.position = this.checkpoint = this.end;
    for (const action of reader.actions.splice(0)) void action();
  }

  async play([action, choice]) {
    if (action === 'step') this.steps.splice(choice % Math.max(1, this.steps.length), 1)[0]?.run();
    else if (action === 'publish') this.end++;
    else if (action === 'crash' || action === 'handOver') void this[action](choice % SILOS);
    else this[action](choice);
    void this.send();
    await settle();
  }

  /** Lets all finish, and gives what is wrong. */
  async verdict() {
    const quieten = async () => {
      await this.play(['step', 0]);
      while (this.steps.length + this.outbox.length > 0) await this.play(['step', 0]);
    };
    await quieten();
    if (!this.reader?.attached) await this.play(['handOver', 0]).then(quieten);
    for (const _ of [1, 2]) await this.play(['readAndSave', 0]).then(quieten);
    const live = this.subscriptions.filter(({ id }) => !this.ended.has(id));
    return [
      ...live
        .filter(({ id, starts }) => this.given.get(id).size !== this.end - starts[0][1])
        .map(({ id }) => `${id} missed events`),
      ...[...this.store.values()]
        .filter(({ unloaded }) => unloaded.length > 0)
        .map(({ subscription }) => `${subscription.id} stays unloaded`),
      ...(this.store.size === live.length ? [] : ['the store has other subscriptions than the grain']),
    ];
  }
}

const actions = { step: 14, readAndSave: 6, publish: 3, handOver: 3, subscribe: 1, crash: 1, unsubscribe: 0.3 };
const action = fc.oneof(
  ...Object.entries(actions).map(([name, weight]) => ({ arbitrary: fc.constant(name), weight: weight * 10 })),
);
const schedules = fc.array(fc.tuple(action, fc.noBias(fc.nat(1000))), { minLength: 120, maxLength: 120 });

const holds = (forgetsToWait) =>
  fc.asyncProperty(schedules, async (schedule) => {
    const world = new World(forgetsToWait);
    for (const each of schedule) await world.play(each);
    return (await world.verdict()).length === 0;
  });

test('a subscription misses no event, however its announcement, crashes and handovers fall', async () => {
  await fc.assert(holds(false), { seed: 15, numRuns: 600 });
});

test('the simulation finds the loss if a subscription counts as loaded before it is announced', async () => {
  expect((await fc.check(holds(true), { seed: 15, numRuns: 600, endOnFailure: true })).failed).toBe(true);
});
