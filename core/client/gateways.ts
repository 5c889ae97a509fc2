import { setMaxListeners } from 'node:events';
import { MillraceError, messageOf } from '../errors.ts';
import { hashKey } from '../hashing.ts';
import { aborted, Condition, coalesce, ignore, sleep } from '../waiting.ts';
import type { Connection, Serve } from '../wire/connection.ts';
import { Link } from '../wire/link.ts';
import type { Security } from '../wire/sockets.ts';
import type { Survey } from './protocol.ts';

const SURVEY_INTERVAL_MS = 1000;
/** A silo that has missed this many pings gets no new requests while another is there to take them. */
const DOUBT_AFTER_SILENT_PINGS = 2;
/** How long a key's new requests wait for its open ones, in order to change over to a better connection. */
const CHANGE_OVER_MS = 100;

/** The requests for one key that are unanswered. They all use one connection, so that they stay in order. */
interface Flow {
  connection: Connection | undefined;
  open: number;
  /** When a request first waited for the open ones. */
  heldSince?: number | undefined;
  /** The last request that is waiting for a connection. */
  queue: Promise<unknown> | undefined;
}

/** A client's connections: to its seeds, and to every silo that those have told it of. */
export class Gateways {
  readonly #client: string;
  readonly #seeds: readonly string[];
  readonly #security: Security;
  readonly #timeoutMs: number;
  readonly #serve: Serve;
  readonly #links = new Map<string, Link>();
  /** Connections whose silo has answered a survey, and so is ready for work. */
  readonly #proven = new WeakSet<Connection>();
  readonly #flows = new Map<string, Flow>();
  readonly #changed = new Condition();
  readonly #closed = new AbortController();
  readonly #timer = setInterval(() => this.#refresh(), SURVEY_INTERVAL_MS);
  #survey: Survey = [0, [], []];

  constructor(client: string, seeds: readonly string[], security: Security, timeoutMs: number, serve: Serve) {
    this.#client = client;
    this.#seeds = seeds;
    this.#security = security;
    this.#timeoutMs = timeoutMs;
    this.#serve = (operation, payload, ...rest) =>
      operation === 'survey' ? this.#learn(payload as Survey) : serve(operation, payload, ...rest);
    setMaxListeners(0, this.closed);
    this.#follow();
  }

  get closed(): AbortSignal {
    return this.#closed.signal;
  }

  /** Sends a request to the silo that is best for a key. It waits for a connection, and is never sent twice. */
  request(key: string, operation: string, payload: unknown, signal?: AbortSignal): Promise<unknown> {
    const flow = this.#flows.get(key) ?? { connection: undefined, open: 0, queue: undefined };
    this.#flows.set(key, flow);
    const ready = flow.queue === undefined ? this.#connectionFor(flow, key) : undefined;
    if (ready !== undefined) return this.#send(flow, key, ready, operation, payload, signal);

    const deadline = performance.now() + this.#timeoutMs;
    const sent = (flow.queue ?? Promise.resolve()).then(async () => {
      const connection = await this.#await(() => this.#connectionFor(flow, key), deadline, signal);
      return { reply: this.#send(flow, key, connection, operation, payload, signal) };
    });
    const queue: Promise<unknown> = sent.catch(ignore).then(() => {
      if (flow.queue === queue) flow.queue = undefined;
      this.#forgetIfDone(flow, key);
    });
    flow.queue = queue;
    return sent.then(({ reply }) => reply);
  }

  /** Waits for any connection, and prefers the key's. */
  connection(key: string, signal?: AbortSignal): Promise<Connection> {
    return this.#await(() => this.#best(key), performance.now() + this.#timeoutMs, signal);
  }

  /** Lets the requests that have been sent finish, within the timeout. */
  async close(): Promise<void> {
    this.#closed.abort(new MillraceError('SILO_STOPPED', 'The client has been closed.'));
    clearInterval(this.#timer);
    this.#changed.notifyAll();
    const links = [...this.#links.values()];
    const cutOff = setTimeout(() => links.map((link) => link.close('the client was closed')), this.#timeoutMs);
    await Promise.all(links.map((link) => link.retire()));
    clearTimeout(cutOff);
  }

  async #send(
    flow: Flow,
    key: string,
    connection: Connection,
    operation: string,
    payload: unknown,
    signal: AbortSignal | undefined,
  ): Promise<unknown> {
    if (flow.open === 0) flow.heldSince = undefined;
    flow.connection = connection;
    flow.open++;
    try {
      return await connection.request(operation, payload, signal);
    } finally {
      if (--flow.open === 0 && flow.queue !== undefined) this.#changed.notifyAll();
      this.#forgetIfDone(flow, key);
    }
  }

  #forgetIfDone(flow: Flow, key: string): void {
    if (flow.open === 0 && flow.queue === undefined) this.#flows.delete(key);
  }

  #connectionFor(flow: Flow, key: string): Connection | undefined {
    if (this.closed.aborted) return undefined;
    if (flow.open === 0) return this.#best(key);
    const best = this.#best(key);
    // Once there is a better one, new requests wait for the open ones, or a busy key would never change over.
    const { connection } = flow;
    if (best === connection) return best;
    flow.heldSince ??= performance.now();
    // A long call would hold them up for as long as it runs, so they soon take the old way, at the cost of a hop.
    const patient = performance.now() - flow.heldSince < CHANGE_OVER_MS;
    return !patient && connection?.usable && this.#isSound(connection) ? connection : undefined;
  }

  #best(key: string): Connection | undefined {
    const [, addresses, shards] = this.#survey;
    const hash = hashKey(key);
    const home = this.#links.get(addresses[shards[hash % shards.length] ?? -1] ?? '')?.connection;
    if (home !== undefined && this.#isSound(home)) return home;
    const sound = [...this.#links.values()].filter(({ connection }) => connection && this.#isSound(connection));
    // A seed that is not listed may be a member under another name, but it may also have been evicted.
    const members = sound.filter(({ address }) => addresses.includes(address));
    const pool = members.length > 0 ? members : sound;
    return pool[hash % pool.length]?.connection;
  }

  #isSound(connection: Connection): boolean {
    return connection.silentPings <= DOUBT_AFTER_SILENT_PINGS && this.#proven.has(connection);
  }

  async #await(find: () => Connection | undefined, deadline: number, signal?: AbortSignal): Promise<Connection> {
    for (;;) {
      this.closed.throwIfAborted();
      if (signal?.aborted) throw aborted(signal);
      const connection = find();
      if (connection !== undefined) return connection;
      const errors = [...this.#links.values()].map(({ error }) => error);
      if (errors.every((error) => error?.code === 'CONNECTION_REFUSED')) throw errors[0];
      if (performance.now() >= deadline) {
        const reasons = errors.flatMap((error) =>
          error === undefined ? [] : [messageOf(error).replace(/^[A-Z_]+: /, '')],
        );
        const message = `No silo could be reached within ${this.#timeoutMs} ms, so nothing was sent. ${reasons.join('; ')}`;
        throw new MillraceError('SILO_UNAVAILABLE', message, { cause: errors.find((error) => error) });
      }
      await Promise.race([this.#changed.wait(), sleep(Math.min(100, this.#timeoutMs))]);
    }
  }

  /** Asks each connection that is not yet proven, and one that is. */
  readonly #refresh = coalesce(async () => {
    const connections = [...this.#links.values()].flatMap(({ connection }) => connection ?? []);
    const anyProven = connections.filter((connection) => this.#isSound(connection));
    const chosen = anyProven[Math.floor(Math.random() * anyProven.length)];
    for (const connection of connections)
      if (connection === chosen || !this.#proven.has(connection)) this.#ask(connection).catch(ignore);
  });

  async #ask(connection: Connection): Promise<void> {
    const survey = (await connection.request('survey', this.#client)) as Survey;
    this.#proven.add(connection);
    this.#learn(survey);
  }

  #learn(survey: Survey): void {
    const [, before] = this.#survey;
    // A cluster on a new store starts counting again, and has none of the old silos.
    if (survey[0] >= this.#survey[0] || !this.#survey[1].some((address) => this.#links.get(address)?.connection))
      this.#survey = survey;
    this.#follow(before.filter((address) => !this.#survey[1].includes(address)));
    this.#changed.notifyAll();
  }

  /** A seed that has `gone` is dialled again, but what was waiting for it fails, as for any other silo. */
  #follow(gone: readonly string[] = []): void {
    if (this.closed.aborted) return;
    const wanted = new Set([...this.#seeds, ...this.#survey[1]]);
    for (const [address, link] of this.#links) {
      if (wanted.has(address) && !gone.includes(address)) continue;
      this.#links.delete(address);
      link.close('the silo is no longer a member of the cluster');
    }
    const changed = (): void => {
      this.#changed.notifyAll();
      if (!this.closed.aborted) void this.#refresh();
    };
    for (const address of wanted) {
      if (!this.#links.has(address))
        this.#links.set(
          address,
          new Link(address, { security: this.#security, role: 'client', serve: () => this.#serve, changed }),
        );
    }
  }
}
