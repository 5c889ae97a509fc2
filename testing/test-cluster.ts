import { randomUUID } from 'node:crypto';
import type { Caller } from '../core/calls/reference.ts';
import { type Client, connect } from '../core/client/client.ts';
import { MillraceError } from '../core/errors.ts';
import type { GrainClass } from '../core/model/grain.ts';
import type { GrainRef } from '../core/model/grain-ref.ts';
import { addressOf } from '../core/model/grain-ref.ts';
import type { Stream } from '../core/model/silo-stream.ts';
import { byName, integer, shape, text } from '../core/options.ts';
import type { Logger } from '../core/ports/logger.ts';
import type { StreamDefinition } from '../core/schemas/definition.ts';
import { defaultLogger } from '../core/silo/default-logger.ts';
import { assemblyOf, type Silo } from '../core/silo/silo.ts';
import { Records } from '../core/storage/records.ts';
import type { Key } from '../core/values/keys.ts';
import { allFinished, ignore } from '../core/waiting.ts';
import { memoryStore } from '../providers/memory/memory-store.ts';
import { startSilo } from '../start-silo.ts';
import { type Fault, type FaultOptions, Faults } from './faults.ts';
import { killSilo } from './kill.ts';
import { StoreLink } from './store-link.ts';
import {
  controlsOver,
  type KitOptions,
  STOP_TIMEOUT_MS,
  type TestControls,
  testSiloRules,
  withTestDefaults,
} from './test-silo.ts';
import { startTime, VirtualClock } from './virtual-clock.ts';

/** Options of `testCluster`. Those of `startSilo` among them go to every silo. */
export interface TestClusterOptions extends KitOptions {
  /** How many silos it begins with. 2 by default. */
  readonly silos?: number | undefined;
  /** Where the virtual clock begins. By default at the real time. */
  readonly now?: Date | undefined;
}

/** Options of a test cluster's `start`: what that one silo has instead of the cluster's. */
export interface TestSiloOptions extends Omit<KitOptions, 'serviceId'> {
  /** What placement strategies see of it. */
  readonly labels?: Readonly<Record<string, string>> | undefined;
}

/** Real silos in this process, on one memory store and one virtual clock, talking over loopback sockets. */
export interface TestCluster extends TestControls {
  /** Those that are running, oldest first. */
  readonly silos: readonly Silo[];
  /** A reference whose calls go through whichever silo is the oldest at the time, so it outlives kills. */
  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>>;
  /** A stream of the oldest silo. The handle, and its subscriptions, end with that silo. */
  stream<T>(stream: StreamDefinition<T>, key: Key): Stream<T>;
  /** A client, which is closed with the cluster. */
  connect(): Promise<Client>;
  /** The silo on which the grain is active, if it is. */
  siloOf(grain: GrainRef): Silo | undefined;
  /** Adds a silo. */
  start(options?: TestSiloOptions): Promise<Silo>;
  /** Ends a silo at once, with no hooks and nothing more stored. The others evict it without the usual wait. */
  kill(silo: Silo): Promise<void>;
  /** Kills a silo, unless it has ended, and starts another with the same options. */
  restart(silo: Silo): Promise<Silo>;
  /** Makes requests to the stores, and to their logs, go wrong. */
  inject(options?: FaultOptions): Fault;
}

const clusterOptions = shape({ ...testSiloRules, silos: integer(0, 32), now: startTime });
const { serviceId: _serviceId, ...memberRules } = testSiloRules;
const memberOptions = shape({ ...memberRules, labels: byName(text) });

/** A killed silo would otherwise report the failures of its own end. */
function mutedOnceCut(logger: Logger, link: StoreLink): Logger {
  const at = (level: keyof Logger) => (fields: object, message: string) => link.cut || logger[level](fields, message);
  return { info: at('info'), warn: at('warn'), error: at('error') };
}

class InProcessCluster implements TestCluster {
  readonly now: TestCluster['now'];
  readonly advance: TestCluster['advance'];
  readonly drain: TestCluster['drain'];
  readonly #options: KitOptions;
  readonly #clock: VirtualClock;
  readonly #store = memoryStore();
  readonly #faults = new Faults();
  // A port that one test has let go may be another's by the time a silo dials it.
  readonly #secret = randomUUID();
  readonly #members = new Map<Silo, { readonly link: StoreLink; readonly options: TestSiloOptions }>();
  readonly #starting = new Set<Promise<unknown>>();
  readonly #clients: Client[] = [];
  #stopped: Promise<void> | undefined;

  constructor(options: KitOptions, now: Date | undefined) {
    this.#options = options;
    this.#clock = new VirtualClock(now);
    ({ now: this.now, advance: this.advance, drain: this.drain } = controlsOver(this.#clock, () => this.silos));
  }

  get silos(): Silo[] {
    return [...this.#members.keys()].filter((silo) => !assemblyOf(silo).foundation.lifetime.stopping.aborted);
  }

  /** The cluster holds the store open itself, so that it can reach it when no silo runs. */
  async open(count: number): Promise<void> {
    await this.#store.open({ serviceId: this.#options.serviceId ?? 'default', logger: defaultLogger(), shared: true });
    for (let started = 0; started < count; started++) await this.start();
  }

  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>> {
    const { references, outside } = assemblyOf(this.#oldest());
    const caller: Caller = { ...outside, call: async (...call) => assemblyOf(this.#oldest()).outside.call(...call) };
    return references.grain(type, key, caller) as GrainRef<InstanceType<C>>;
  }

  stream<T>(stream: StreamDefinition<T>, key: Key): Stream<T> {
    return this.#oldest().stream(stream, key);
  }

  async connect(): Promise<Client> {
    const seeds = [this.#oldest().address as string];
    const client = await connect({ seeds, secret: this.#secret, classes: this.#options.classes });
    this.#clients.push(client);
    return client;
  }

  siloOf(grain: GrainRef): Silo | undefined {
    const { type, key } = addressOf(grain);
    return this.silos.find((silo) => assemblyOf(silo).kernel.catalog.typeNamed(type)?.hosts.get(key)?.active);
  }

  async start(options: TestSiloOptions = {}): Promise<Silo> {
    memberOptions(options, 'start options');
    if (this.#stopped !== undefined) throw new MillraceError('SILO_STOPPED', 'The test cluster has stopped.');
    const starting = this.#start(options);
    this.#starting.add(starting);
    return starting.finally(() => this.#starting.delete(starting));
  }

  async kill(silo: Silo): Promise<void> {
    const { link } = this.#member(silo);
    if (assemblyOf(silo).foundation.lifetime.isClosed) return;
    link.cut = true;
    await killSilo(silo, new Records(this.#store, defaultLogger()));
    // A round that a fault holds must not hold up the test, which is the only one who can lift it.
    for (const other of this.silos) assemblyOf(other).foundation.membership.round().catch(ignore);
  }

  async restart(silo: Silo): Promise<Silo> {
    await this.kill(silo);
    return this.start(this.#member(silo).options);
  }

  inject(options: FaultOptions = {}): Fault {
    return this.#faults.inject(options);
  }

  stop(): Promise<void> {
    this.#stopped ??= this.#stop();
    return this.#stopped;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  async #start(own: TestSiloOptions): Promise<Silo> {
    const { labels, stores = {}, logger = defaultLogger(), ...options } = { ...this.#options, ...own };
    const link = new StoreLink(this.#faults);
    link.silo = await startSilo({
      ...withTestDefaults(options, this.#clock),
      store: link.to(this.#store),
      stores: Object.fromEntries(Object.entries(stores).map(([name, store]) => [name, link.to(store)])),
      cluster: { secret: this.#secret, labels },
      logger: mutedOnceCut(logger, link),
    });
    this.#members.set(link.silo, { link, options: own });
    return link.silo;
  }

  async #stop(): Promise<void> {
    this.#faults.liftAll();
    await Promise.allSettled([...this.#starting, ...this.#clients.map((client) => client.close())]);
    await allFinished([...this.#members.keys()].map((silo) => silo.stop({ timeoutMs: STOP_TIMEOUT_MS })));
    await this.#store.close();
  }

  #oldest(): Silo {
    const [silo] = this.silos;
    if (silo !== undefined) return silo;
    throw new MillraceError('SILO_UNAVAILABLE', 'The test cluster has no silo running.');
  }

  #member(silo: Silo): { readonly link: StoreLink; readonly options: TestSiloOptions } {
    const member = this.#members.get(silo);
    if (member !== undefined) return member;
    throw new MillraceError('INVALID_ARGUMENT', 'Expected a silo of this test cluster.');
  }
}

/** Starts a cluster for one test. */
export async function testCluster(options: TestClusterOptions = {}): Promise<TestCluster> {
  clusterOptions(options, 'testCluster options');
  const { silos = 2, now, ...shared } = options;
  const cluster = new InProcessCluster(shared, now);
  await cluster.open(silos).catch(async (error: unknown) => {
    await cluster.stop();
    throw error;
  });
  return cluster;
}
