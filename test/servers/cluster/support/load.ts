import { setTimeout as delay } from 'node:timers/promises';
import { defineStream } from 'millrace';
import { checkHistory, checkSequence } from './checks.ts';
import { range, waitFor } from './rig.ts';

export const Numbers = defineStream('numbers');
export const Journal = defineStream('journal');

const TALLIES = 8;
const TALLY_TYPES = ['tally', 'roaming-tally'];
const REGISTERS = [
  ...range(8).map((n) => ['register', `r${n}`]),
  ...range(4).map((n) => ['roaming-register', `r${n}`]),
];
const BATCH = 4;
const CALL_PAUSE_MS = 100;
/** What a fault may cause. Any other error is a violation. */
const EXPECTED = /^(SILO_(LOST|STOPPED|UNAVAILABLE)|STORE_(CONFLICT|UNAVAILABLE)|LOG_UNAVAILABLE|TIMEOUT|EXITED)$/;

/** Steady work from a client: numbered events to counters, and calls to registers. It keeps what was acknowledged. */
export class Load {
  /** `{ what, code, message }` for each call or publish that failed. */
  failures = [];
  #rig;
  #client;
  #sources;
  #registers = REGISTERS.map(([type, key]) => ({ type, key, calls: [], journal: [], known: 0, answeredFrom: 0 }));
  #loops = [];
  #stopping = false;
  #abandoned = false;
  #restingSince;
  #restedMs = 0;
  #lastProgress = new Map();
  #pausesMs = { calls: 0, events: 0 };

  static async start(rig, { keys = 24, publishPauseMs = 100 } = {}) {
    const load = new Load();
    load.#rig = rig;
    load.#client = await rig.connect();
    load.#sources = range(keys).map((n) => ({ key: `k${n}`, to: `t${n % TALLIES}`, acknowledged: 0, arrived: 0 }));
    for (const register of load.#registers) {
      const journal = load.#client.stream(Journal, `${register.type} ${register.key}`);
      await journal.subscribe((entry) => void register.journal.push(entry));
    }
    for (const source of load.#sources) load.#repeat(publishPauseMs, () => load.#publish(source));
    for (const register of load.#registers) {
      load.#repeat(CALL_PAUSE_MS, () => load.#call(register, false));
      load.#repeat(CALL_PAUSE_MS, () => load.#call(register, true));
    }
    for (const n of range(TALLIES)) load.#repeat(CALL_PAUSE_MS, () => load.#watch(`t${n}`));
    return load;
  }

  get totals() {
    return {
      events: this.#sources.reduce((sum, { acknowledged }) => sum + acknowledged, 0),
      calls: this.#registers.reduce((sum, { calls }) => sum + calls.filter(({ code }) => !code).length, 0),
    };
  }

  /** Waits until every register has committed a call, and every key has had an event through both stages, from now. */
  flowing() {
    const now = performance.now();
    const targets = this.#sources.map(({ acknowledged }) => acknowledged + BATCH);
    return waitFor('calls and events', () => [
      ...this.#registers.filter(({ answeredFrom }) => answeredFrom < now).map(({ type, key }) => `${type} ${key}`),
      ...this.#sources.filter(({ arrived }, index) => arrived <= targets[index]).map(({ key }) => `events of ${key}`),
    ]);
  }

  /** The longest that a register went without a commit, and a key without an arrival, since this was last asked. */
  takePausesMs() {
    const pauses = this.#pausesMs;
    this.#pausesMs = { calls: 0, events: 0 };
    return pauses;
  }

  /** Starts nothing new until `resume`. The time in between is part of no pause. */
  rest() {
    this.#restingSince ??= performance.now();
  }

  resume() {
    if (this.#restingSince !== undefined) this.#restedMs += performance.now() - this.#restingSince;
    this.#restingSince = undefined;
  }

  abandon() {
    this.#stopping = this.#abandoned = true;
  }

  /** Stops, drains the cluster, and gives the violations. */
  async finish() {
    const [silo] = this.#rig.running();
    this.#stopping = true;
    await waitFor('the last replies', () => Promise.all(this.#loops).then(() => []));
    await waitFor('the cluster to drain', () => silo.ask('drain').then(() => []));
    const violations = this.failures.filter(({ code }) => !EXPECTED.test(code)).map(({ message }) => message);
    for (const { stream, error } of await silo.ask('letters'))
      violations.push(`a dead letter from ${stream.namespace}/${stream.key}: ${error.message}`);
    const checks = [
      ...this.#sources.map((source) => this.#checkSource(source)),
      ...this.#registers.map((register) => this.#checkRegister(register)),
    ];
    return [...violations, ...(await Promise.all(checks)).flat()];
  }

  async #checkSource({ key, to, acknowledged }) {
    const violations = checkSequence(`counter ${key}`, await this.#read('counter', key, 'sequence'), acknowledged);
    for (const type of TALLY_TYPES) {
      const sequences = await this.#read(type, to, 'sequences');
      violations.push(...checkSequence(`${type} ${to}, from ${key},`, sequences[key], acknowledged));
    }
    return violations;
  }

  async #checkRegister({ type, key, calls, journal }) {
    const length = await this.#read(type, key, 'length');
    // A subscription that is between two silos is not something that a drain waits for.
    await waitFor('a journal', () => (journal.length < length ? [key] : [])).catch(() => {});
    return checkHistory(`${type} ${key}`, { calls, journal, length });
  }

  /** A grain whose record an old owner changed late fails one call, and is then read afresh. */
  #read(type, key, method) {
    const read = () => this.#client.grain(type, key)[method]();
    return read().catch(read);
  }

  #repeat(pauseMs, step) {
    const loop = async () => {
      for (await delay(Math.random() * pauseMs); !this.#stopping; await delay(pauseMs))
        if (this.#restingSince === undefined) await step();
    };
    this.#loops.push(loop());
  }

  /** The id makes it safe to send a batch again until it is acknowledged. */
  async #publish(source) {
    const { key, to, acknowledged: first } = source;
    const events = range(BATCH).map((index) => ({ n: first + index, to }));
    while (!this.#abandoned) {
      try {
        await this.#client.stream(Numbers, key).nextBatch(events, { id: `from-${first}` });
        source.acknowledged += BATCH;
        return;
      } catch ({ code, message }) {
        this.failures.push({ what: 'publish', code, message });
        await delay(CALL_PAUSE_MS);
      }
    }
  }

  /** A call that starts on a silo mostly has to cross to another, whereas a client goes straight to the owner. */
  async #call(register, fromSilo) {
    const { type, key, calls } = register;
    const running = this.#rig.running();
    const silo = fromSilo ? running[Math.floor(Math.random() * running.length)] : undefined;
    const call = { id: Math.random() < 0.25 ? undefined : calls.length, known: register.known };
    const [method, ...args] = call.id === undefined ? ['length'] : ['append', call.id];
    const began = performance.now();
    calls.push(call);
    try {
      call.result = await (silo?.ask('call', type, key, method, ...args) ??
        this.#client.grain(type, key)[method](...args));
    } catch ({ code = 'no code', message }) {
      call.code = code;
      // A program's own calls end with its silo, however that stops.
      const ownSiloStopped = silo?.running === false && (code === 'SILO_STOPPED' || code === 'EXITED');
      if (!ownSiloStopped) this.failures.push({ what: fromSilo ? "silo's call" : 'call', code, message });
      return;
    }
    register.known = Math.max(register.known, call.id === undefined ? call.result : call.result + 1);
    if (call.id === undefined || fromSilo) return;
    register.answeredFrom = began;
    this.#progressed('calls', register);
  }

  async #watch(tally) {
    try {
      const sequences = await this.#client.grain('tally', tally).sequences();
      for (const source of this.#sources.filter(({ key, arrived }) => sequences[key]?.next > arrived)) {
        source.arrived = sequences[source.key].next;
        this.#progressed('events', source);
      }
    } catch ({ code, message }) {
      this.failures.push({ what: 'call', code, message });
    }
  }

  #progressed(kind, subject) {
    const now = (this.#restingSince ?? performance.now()) - this.#restedMs;
    this.#pausesMs[kind] = Math.max(this.#pausesMs[kind], now - (this.#lastProgress.get(subject) ?? now));
    this.#lastProgress.set(subject, now);
  }
}
