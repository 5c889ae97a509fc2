import { randomUUID } from 'node:crypto';
import { startSilo } from 'millrace';
import { Door } from './door.ts';
import { StorageLink } from './storage.ts';

const STOP_MS = 15_000;

/** The silos of one run, as an operator sees them. A member is `{ name, silo, release, link, door }`. */
export class Silos {
  /** Those that have started and have not been told to end, oldest first. */
  live = [];
  /** What the next silo to start will run. Changes replace it, and never modify it. */
  release = {};
  /** Each is `{ server, effect, over }`, with a `link` if only one silo suffers it. */
  readonly outages = new Set();
  readonly #all = [];
  readonly #secret = randomUUID();
  readonly #closing = new AbortController();
  readonly #run;

  constructor(run) {
    this.#run = run;
  }

  pick(number) {
    return this.live[number % this.live.length];
  }

  /** Tries until a silo is up, as a supervisor would. */
  start() {
    return this.#run.persist('a start', () => this.#start());
  }

  async stop(member) {
    this.#retire(member, 'stops');
    await member.silo.stop({ timeoutMs: STOP_MS });
    this.#cutOff(member);
  }

  /** Nothing more of it reaches a store or a log, and the others have to wait out its silence. */
  async kill(member) {
    this.#retire(member, 'is killed');
    this.#cutOff(member);
    await member.silo?.stop({ timeoutMs: 0 });
  }

  /** Replaces every silo by one with these changes to the release. `how` is 'roll', 'stop' or 'kill'. */
  async deploy(changes, how) {
    this.release = { ...this.release, ...changes };
    const old = this.live;
    if (how === 'roll' && !this.#run.scenario.lone) {
      for (const member of old) await this.start().then(() => this.stop(member));
      return;
    }
    await Promise.all(old.map((member) => (how === 'kill' ? this.kill(member) : this.stop(member))));
    await Promise.all(old.map(() => this.start()));
  }

  async noteStatus() {
    for (const { name, silo } of this.live) {
      const status = await silo.status({ signal: AbortSignal.timeout(1000) }).catch((error) => ({ error }));
      this.#run.note(`${name} has the status`, status);
    }
  }

  async close() {
    this.#closing.abort();
    await Promise.allSettled(this.#all.filter(({ link }) => !link.dead).map((member) => this.kill(member)));
    for (const { door } of this.#all) door?.close();
  }

  async #start() {
    const run = this.#run;
    const name = `silo ${this.#all.length}`;
    const link = new StorageLink(run);
    const member = { name, link, release: this.release, door: run.scenario.lone ? undefined : new Door() };
    this.#all.push(member);
    const log = (fields, message) => link.dead || run.note(`${name}: ${message}`, fields);
    try {
      member.silo = await startSilo({
        ...run.siloOptions(member.release, link),
        cluster: member.door && { ...(await member.door.open()), secret: this.#secret },
        logger: { info: log, warn: log, error: log },
        signal: this.#closing.signal,
      });
    } catch (error) {
      this.#cutOff(member);
      run.note(`${name} cannot start: ${error.message}`);
      // The port was free a moment ago, and something else has taken it since.
      if (/EADDRINUSE/.test(`${error.message} ${error.cause?.code}`)) return this.#start();
      throw error;
    }
    if (this.#closing.signal.aborted) return this.kill(member);
    run.note(`${name} has started`, member.release);
    this.live = [...this.live, member];
    member.silo.stopped.then((error) => this.live.includes(member) && run.fail(`${name} ended by itself: ${error}`));
  }

  #retire(member, what) {
    this.#run.note(`${member.name} ${what}`);
    this.live = this.live.filter((other) => other !== member);
  }

  #cutOff({ link, door }) {
    link.dead = true;
    door?.cut();
  }
}
