import { setTimeout as delay, setImmediate as nextTick } from 'node:timers/promises';
import { storeStreams } from 'millrace';
import { failAfter, failBefore, slowBy } from '../../../support/faulty-store.ts';
import { Numbers, Relayed, Rig } from '../../support.ts';
import { modelGrains } from './grains.ts';
import { ATTEMPTS, KEYS, SINKS } from './scenario.ts';

/** The errors after which a request may or may not have taken effect. Any other one fails the run. */
const UNCERTAIN = ['STORE_UNAVAILABLE', 'STORE_CONFLICT', 'LOG_UNAVAILABLE', 'SILO_STOPPED'];
const SETTLE_MS = 30_000;

function uncertain(error) {
  if (!UNCERTAIN.includes(error.code)) throw error;
  return 'uncertain';
}

/** Plays a scenario's steps without waiting for their answers, and keeps what was asked and answered for the oracle. */
export class Run {
  readonly tempers = new Map();
  readonly publishes = [];
  readonly calls = [];
  readonly reads = [];
  readonly watches = new Map();
  readonly #grains = modelGrains(this.tempers);
  readonly #scenario;
  readonly #rig;
  readonly #pending = [];
  readonly #landings = [];
  #clock = 0;

  constructor(store, scenario) {
    const { partitions, steps: _, ...options } = scenario;
    this.#scenario = scenario;
    this.#rig = new Rig(store, {
      ...options,
      grains: Object.values(this.#grains),
      providers: { default: storeStreams({ partitions }) },
      retry: { attempts: ATTEMPTS, delayMs: 1 },
    });
  }

  /** Resolves with what the grains, the logs and the dead letters hold at the end. */
  async play() {
    try {
      await this.#start();
      for (const step of this.#scenario.steps) await this[step.kind](step);
      this.#rig.faults.liftAll();
      await Promise.all(this.#pending);
      if (this.#landings.length > 0) {
        // A silo looks for writes that landed behind its back only once a minute, and at its start.
        await Promise.all(this.#landings);
        await this.restart({ timeoutMs: SETTLE_MS });
      }
      return await this.#outcome();
    } finally {
      await this.#rig.crash();
    }
  }

  publish({ key, withId, items }) {
    const numbers = items.map((temper) => this.#number(temper));
    const publish = { key, numbers, id: withId ? `id-${numbers[0]}` : undefined, askedAt: this.#clock++, tries: 0 };
    this.publishes.push(publish);
    this.#meanwhile(this.#send(publish));
  }

  republish({ pick }) {
    const acknowledged = this.publishes.filter(({ id, answeredAt }) => id !== undefined && answeredAt !== undefined);
    if (acknowledged.length > 0) this.#meanwhile(this.#send({ ...acknowledged[pick % acknowledged.length] }));
  }

  call({ key, throws }) {
    const call = { key, n: this.#number({}), throws, done: false };
    this.calls.push(call);
    const answer = this.#rig.silo.grain('source', key).note(call.n, throws);
    this.#meanwhile(
      answer.then(
        () => Object.assign(call, { done: true }),
        (error) => (throws && error.message === 'refused') || uncertain(error),
      ),
    );
  }

  read({ key }) {
    const answer = this.#rig.silo.grain('source', key).seen();
    this.#meanwhile(answer.then((seen) => this.reads.push({ key, seen }), uncertain));
  }

  /** Subscribing again changes nothing, so the first request's `from` is the one that counts. */
  watch({ watcher, key, from }) {
    const name = `${watcher} ${key}`;
    if (!this.watches.has(name)) this.watches.set(name, { watcher, key, from, askedAt: this.#clock++ });
    const watch = this.watches.get(name);
    const subscribe = async () => {
      await this.#persist(() => this.#rig.silo.grain('watcher', watcher).watch(key, { from: watch.from }));
      watch.answeredAt ??= this.#clock++;
    };
    this.#meanwhile(subscribe());
  }

  replay() {
    this.#meanwhile(this.#replayAll().catch(uncertain));
  }

  fault({ operation, fault, skip, times }) {
    const faults = {
      before: failBefore,
      after: failAfter,
      delay: slowBy(30),
      partly: (proceed, { args, proceedWith }) => {
        if (operation !== 'write' && operation !== 'append') return failAfter(proceed);
        const part = args.at(-1).slice(0, Math.ceil(args.at(-1).length / 2));
        return failAfter(() => proceedWith([...args.slice(0, -1), part]));
      },
      late: (proceed) => {
        if (operation === 'write' || operation === 'append') this.#landings.push(slowBy(15)(proceed).catch(() => {}));
        return failBefore();
      },
    };
    this.#rig.faults.inject(operation, faults[fault], { when: () => skip-- <= 0, times });
  }

  async ticks({ count }) {
    for (let tick = 0; tick < count; tick++) await nextTick();
  }

  pause({ ms }) {
    return delay(ms);
  }

  drain() {
    return this.#rig.silo.drain({ signal: AbortSignal.timeout(SETTLE_MS) });
  }

  async restart({ timeoutMs }) {
    await this.#rig.silo.stop({ timeoutMs });
    await this.#start();
  }

  async crash() {
    await this.#rig.crash();
    await this.#start();
  }

  #start() {
    return this.#persist(() => this.#rig.start());
  }

  #number(temper) {
    this.tempers.set(this.tempers.size, { ...temper });
    return this.tempers.size - 1;
  }

  #meanwhile(work) {
    work.catch(() => {});
    this.#pending.push(work);
  }

  async #persist(attempt) {
    const deadline = performance.now() + SETTLE_MS;
    while ((await attempt().catch(uncertain)) === 'uncertain') {
      if (performance.now() > deadline) throw new Error('A request kept failing.');
      await delay(2);
    }
  }

  /** Only a publish with an id is safe to send again. */
  async #send(publish) {
    const attempt = async () => {
      publish.tries++;
      await this.#rig.silo.stream(Numbers, publish.key).nextBatch(publish.numbers, { id: publish.id });
      publish.answeredAt = this.#clock++;
    };
    await (publish.id === undefined ? attempt().catch(uncertain) : this.#persist(attempt));
  }

  /** Each letter is replayed twice at once. Its event is cured only now, so that no retry can have handled it. */
  async #replayAll() {
    const { deadLetters } = this.#rig.silo;
    const replay = ({ id, item, error, attempts }) => {
      const temper = this.tempers.get(item);
      if (error.message !== `poison ${item}` || attempts !== ATTEMPTS)
        throw new Error(`A wrong dead letter: ${JSON.stringify({ item, error, attempts })}`);
      Object.assign(temper, { cured: true, throws: 0 });
      return deadLetters.replay(id).catch((failure) => failure.code === 'NOT_FOUND' || uncertain(failure));
    };
    const letters = await deadLetters.list({ limit: 1000 });
    await Promise.all([...letters, ...letters].map(async (letter) => replay(letter)));
  }

  async #outcome() {
    const rig = this.#rig;
    const byKey = async (keys, read) =>
      Object.fromEntries(await Promise.all(keys.map(async (key) => [key, await read(key)])));
    const held = (type, keys) => byKey(keys, (key) => rig.silo.grain(type, key).seen());
    await this.drain();
    await this.#replayAll();
    await this.drain();
    return {
      sources: await held('source', KEYS),
      sinks: await held('sink', SINKS),
      watchers: await held('watcher', ['x', 'y']),
      letters: await rig.silo.deadLetters.list(),
      inputs: await byKey(KEYS, (key) => rig.history(Numbers, key)),
      relayed: await byKey(SINKS, (key) => rig.history(Relayed, key)),
    };
  }
}
