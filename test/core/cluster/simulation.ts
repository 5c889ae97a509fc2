// The real membership code on simulated time, over a simulated store. One seed gives one history.
import { setImmediate as settle } from 'node:timers/promises';
import { Membership } from '../../../core/membership/membership.ts';
import { typeDuty } from '../../../core/membership/table.ts';
import { HEARTBEAT_MS } from '../../../core/membership/watch.ts';
import { recordKeys } from '../../../core/storage/record-keys.ts';
import { UNCHANGED } from '../../../core/storage/records.ts';
import { seededRandom } from './random.ts';

export const DUTIES = [typeDuty('common'), typeDuty('rare')];

export function memberOf(id, types = ['common']) {
  const hosted = types.map((type) => [type, 'key']);
  return { id, address: `${id}:1`, labels: {}, leaving: false, types: hosted, providers: [], tracks: [] };
}

export class World {
  time = 0;
  silos = [];
  /** The chance that a request to the store fails, and the longest that each leg of one takes. */
  failureRate = 0;
  latencyMs = 5;
  /** The chance that a silo pauses as an answer reaches it, for about as long as the others will wait. */
  stallRate = 0;
  evictions = 0;
  random;
  #partitions;
  #records = new Map();
  #agenda = [];

  constructor(seed, partitions) {
    this.random = seededRandom(seed);
    this.#partitions = partitions;
  }

  get table() {
    return this.#records.get(recordKeys.service)?.value;
  }

  get living() {
    return this.silos.filter(({ dead }) => !dead);
  }

  start(options) {
    const silo = new SimulatedSilo(this, `s${this.silos.length}`, this.#partitions, options);
    this.silos.push(silo);
    return silo;
  }

  after(ms, action) {
    const time = this.time + ms;
    this.#agenda.splice(this.#agenda.findLastIndex((other) => other.time > time) + 1, 0, { time, action });
  }

  /** Calls `check` after every step. */
  async run(ms, check = () => {}) {
    const end = this.time + ms;
    await settle();
    while (this.#agenda.at(-1)?.time <= end) {
      const { time, action } = this.#agenda.pop();
      this.time = time;
      action();
      await settle();
      check();
    }
    this.time = end;
  }

  read(key) {
    return this.#records.get(key);
  }

  swap(key, version, value) {
    if ((this.#records.get(key)?.version ?? 0) !== version) return false;
    if (value === undefined) this.#records.delete(key);
    else this.#records.set(key, { version: version + 1, value });
    return true;
  }
}

class SimulatedSilo {
  dead = false;
  pausedUntil = 0;
  cutOffUntil = 0;
  offsetMs;
  membership;
  #rate;
  #world;
  #name;
  #types;
  #lives = 0;
  #leaving = false;
  #holdings;

  constructor(world, name, partitions, { rate = 1, offsetMs = 0, rare = false } = {}) {
    this.#world = world;
    this.#name = name;
    this.#rate = rate;
    this.#types = rare ? ['common', 'rare'] : ['common'];
    this.offsetMs = offsetMs;
    const changed = () => {
      this.#holdings = undefined;
    };
    const update = (key, change) => this.#update(key, change);
    const surroundings = {
      records: {
        get: async (key) => (await this.#ask(() => world.read(key)))?.value,
        update,
        remove: (key) => update(key, (value) => (value === undefined ? UNCHANGED : undefined)),
      },
      now: () => this.now,
      report: () => ({ version: this.membership.table.version, releasing: [], unreachable: [], activations: 0 }),
      adopted: () => {
        changed();
        this.#after(15, () => this.#round());
      },
      heard: changed,
      evicted: () => {
        world.evictions++;
        void this.#join();
      },
    };
    this.membership = new Membership(surroundings, partitions);
    void this.#beat();
    void this.#join();
  }

  get now() {
    return this.offsetMs + this.#rate * this.#world.time;
  }

  get id() {
    return this.membership.assignment.id;
  }

  get isMember() {
    return this.#world.table?.members.some(({ id }) => id === this.id) === true;
  }

  get hasLease() {
    return this.membership.assignment.hasLease(this.now);
  }

  /** What it holds, as a bit for each shard of each duty, and under which fencing number. */
  get holdings() {
    const { assignment } = this.membership;
    if (this.#holdings?.assignment !== assignment) {
      const held = DUTIES.flatMap((duty) => assignment.table.shards.map((_, shard) => +assignment.holds(duty, shard)));
      this.#holdings = { assignment, fence: assignment.table.version, bits: BigInt(`0b${held.join('')}`) };
    }
    return this.#holdings;
  }

  async leave(lingerMs) {
    this.#leaving = true;
    await this.#sleep(0);
    await this.membership.announceLeaving().catch(() => {});
    await this.#sleep(lingerMs);
    await this.membership.leave().catch(() => {});
    this.dead = true;
  }

  async #join() {
    while (!this.#leaving && !this.membership.joined) {
      const member = memberOf(`${this.#name}.${this.#lives++}`, this.#types);
      await this.membership.join(member, false).catch(() => this.#sleep(100));
    }
  }

  async #beat() {
    for (;;) {
      await this.#sleep(HEARTBEAT_MS);
      this.#round();
    }
  }

  #round() {
    this.membership.round().catch((error) => {
      if (error !== FAILURE) throw error;
    });
  }

  #sleep(ms) {
    return new Promise((resolve) => this.#after(ms, resolve));
  }

  /** Nothing runs in a process that is paused or dead. */
  #after(ms, action) {
    this.#world.after(ms, () => {
      const pauseLeft = this.pausedUntil - this.#world.time;
      if (pauseLeft > 0) this.#after(pauseLeft, action);
      else if (!this.dead) action();
    });
  }

  async #update(key, change) {
    for (;;) {
      const record = await this.#ask(() => this.#world.read(key));
      const next = change(record?.value);
      if (next === UNCHANGED) return record?.value;
      if (await this.#ask(() => this.#world.swap(key, record?.version ?? 0, next))) return next;
    }
  }

  /** A request that fails may never arrive, or arrive seconds after its sender has given up on it. */
  #ask(operation) {
    const world = this.#world;
    const leg = () => world.random() ** 3 * world.latencyMs;
    return new Promise((resolve, reject) => {
      if (world.time < this.cutOffUntil || world.random() < world.failureRate) {
        if (world.random() < 0.5) world.after(world.random() ** 4 * 5000, operation);
        this.#after(leg(), () => reject(FAILURE));
        return;
      }
      world.after(leg(), () => {
        const answer = operation();
        if (world.random() < world.stallRate) this.pausedUntil = world.time + 2400 + world.random() * 2000;
        this.#after(leg(), () => resolve(answer));
      });
    });
  }
}

const FAILURE = new Error('The simulated store failed.');
