import { setTimeout as delay } from 'node:timers/promises';
import { blankSpec, keeperOf } from './keeper.ts';
import { PARTS } from './parts.ts';
import { castOf } from './scenario.ts';
import { Silos } from './world/silos.ts';
import { openStore } from './world/storage.ts';

/** A busy machine can get a silo evicted in any scenario, so these need no part to excuse them. */
const UNCERTAIN = ['SILO_LOST', 'SILO_STOPPED', 'SILO_UNAVAILABLE', 'STORE_CONFLICT', 'STORE_UNAVAILABLE'];
/** How long anything may take once nothing is in its way. */
const PATIENCE_MS = 45_000;
/** How long a drain gets to resolve wrongly, while events may be waiting for another release. */
const HELD_DRAIN_MS = 1000;

/** Plays a scenario. Its steps do not wait for their answers, and its parts keep what was asked and answered. */
export class Run {
  readonly scenario;
  readonly cast;
  readonly parts;
  readonly silos = new Silos(this);
  readonly failures = [];
  readonly journal = [];
  /** The temper of each number. An event, a call and a reminder each have a number of their own. */
  readonly tempers = [];
  /** The deliveries for which a handler has begun. */
  readonly tried = new Set();
  store;
  readonly #began = performance.now();
  readonly #requests = new Map();
  readonly #troubles = [];
  #moment = 0;
  #over = false;

  constructor(scenario) {
    this.scenario = scenario;
    this.cast = castOf(scenario.parts);
    this.parts = Object.fromEntries(scenario.parts.map((name) => [name, new PARTS[name](this)]));
  }

  async play() {
    try {
      this.store = await openStore();
      await Promise.all(this.ask('open'));
      await this.#within(
        'the first start',
        Promise.all(Array.from({ length: this.scenario.silos }, () => this.silos.start())),
      );
      for (const [index, round] of this.scenario.rounds.entries()) await this.#playRound(round, index);
      await this.#heal();
      await this.#within('settling', Promise.all(this.ask('settle')));
      await this.#within('the last replays', this.parts.letters.replayUntilNone());
      await this.#within('a rewind', this.parts.publishing.readHistory());
      this.ask('check', await this.#within('reading the grains', this.#kept()));
    } catch (error) {
      this.fail(error.message);
      await this.silos.noteStatus();
    }
    this.#over = true;
    await this.silos.close();
  }

  /** Calls a hook of every part. */
  ask(hook, ...args) {
    return Object.values(this.parts).map((part) => part[hook](...args));
  }

  /** The report has a complaint once, with its first example. The journal has them all. */
  fail(complaint, example = undefined) {
    if (this.#over) return;
    const text = example === undefined ? complaint : `${complaint} (${example})`;
    this.note(`FAILURE ${text}`);
    if (!this.failures.some((earlier) => earlier.startsWith(complaint))) this.failures.push(text);
  }

  note(message, fields = {}) {
    const details = JSON.stringify(fields, (_, value) => (value instanceof Error ? value.message : value));
    this.journal.push(
      `${Math.round(performance.now() - this.#began)} ms ${message} ${details === '{}' ? '' : details}`,
    );
  }

  /** Rises with each reading, so that it orders requests and answers. */
  moment() {
    return this.#moment++;
  }

  number(temper = 'plain') {
    return this.tempers.push(temper) - 1;
  }

  /** Lets through an error that nothing in the scenario accounts for. */
  excuse = (error) => {
    if (!UNCERTAIN.includes(error.code) && !this.cast.excuses.includes(error.code)) throw error;
  };

  /** Tries something that is safe to repeat until it works. */
  async persist(what, attempt) {
    for (let tries = 0; !this.#over; tries++) {
      try {
        return await attempt(tries);
      } catch (error) {
        this.excuse(error);
        if (tries % 20 === 0) this.note(`${what} is tried again: ${error.message}`);
      }
      await delay(Math.min(250, 10 * 2 ** tries));
    }
    throw new Error('The run is over.');
  }

  /** The same through a running silo, and through the next one each time. */
  request(what, silo, attempt) {
    return this.persist(what, (tries) => {
      const member = this.silos.pick(silo + tries);
      if (member === undefined) throw Object.assign(new Error('No silo is running.'), { code: 'SILO_UNAVAILABLE' });
      return attempt(member.silo, member.release);
    });
  }

  /** The run goes on, and waits for this before it looks at the outcome. */
  meanwhile(what, work) {
    const watched = work.catch((error) => this.fail(`${what} failed: ${error.message}`));
    this.#requests.set(watched, what);
    watched.then(() => this.#requests.delete(watched));
  }

  /** Ends a trouble after a time, which may be some rounds later. */
  endAfter(ms, what, end) {
    const over = delay(ms).then(() => {
      end();
      this.note(`${what} is over`);
    });
    this.#troubles.push(over);
    this.parts.publishing.trickleUntil(over);
    return over;
  }

  /** `signal` makes it give up quietly. */
  drain(signal = undefined) {
    return this.request('a drain', 0, async (silo, release) => {
      const askedAt = this.moment();
      try {
        await silo.drain({ signal });
      } catch (error) {
        if (signal?.aborted) return;
        throw error;
      }
      this.note('drained');
      this.ask('drained', askedAt, release);
    });
  }

  siloOptions(release, link) {
    const specs = this.#specs(release).filter(({ absent }) => !absent);
    const options = {
      ...this.scenario.options,
      grains: specs.map((spec) => keeperOf(spec, this)),
      store: link.store('store', this.store),
      providers: {},
      retry: { attempts: 4, delayMs: 2 },
      callTimeoutMs: 10_000,
    };
    this.ask('configure', options, release, link);
    return options;
  }

  #specs(release) {
    return this.cast.types.map((type) => {
      const spec = blankSpec(type, this.scenario.traits[type]);
      this.ask('shape', spec, release);
      return spec;
    });
  }

  async #playRound({ before, change, during, drain }, index) {
    this.note(`round ${index}`);
    await this.#playSteps(before);
    const changed = this.#within(
      `round ${index}`,
      Promise.all([change && this.#playStep(change), this.#playSteps(during)]),
    );
    this.parts.publishing.trickleUntil(changed);
    await changed;
    if (!drain) return;
    await Promise.all(this.#troubles);
    const held = this.ask('holdsEvents', this.silos.release).includes(true);
    await this.#within(
      `the drain of round ${index}`,
      this.drain(held ? AbortSignal.timeout(HELD_DRAIN_MS) : undefined),
    );
  }

  async #playSteps(steps) {
    for (const step of steps) {
      this.#playStep(step);
      if (step.thenMs > 0) await delay(step.thenMs);
    }
  }

  #playStep({ do: name, ...fields }) {
    const [part, method] = name.split('.');
    this.note(name, fields);
    return this.parts[part][method](fields);
  }

  async #heal() {
    await Promise.all(this.#troubles);
    const last = Object.assign({}, ...this.ask('lastRelease'));
    if (Object.entries(last).some(([name, value]) => this.silos.release[name] !== value))
      await this.#within('the last deploy', this.silos.deploy(last, 'stop'));
    await this.#within(() => `the answer to ${[...this.#requests.values()]}`, Promise.all(this.#requests.keys()));
  }

  async #kept() {
    const byName = async (names, read) =>
      Object.fromEntries(await Promise.all(names.map(async (name, index) => [name, await read(name, index)])));
    const specs = this.#specs(this.silos.release);
    return byName(this.cast.types, (type, index) =>
      byName(specs[index].keys, (key) => this.request('a read', 0, (silo) => silo.grain(type, key).entries())),
    );
  }

  #within(what, work) {
    return new Promise((resolve, reject) => {
      const complain = () => reject(new Error(`Stuck: ${typeof what === 'function' ? what() : what}`));
      const timer = setTimeout(complain, PATIENCE_MS);
      work.then(resolve, reject).finally(() => clearTimeout(timer));
    });
  }
}
