import { type Logger, MillraceError, type Silo } from 'millrace';
import { quoted } from '../shared/terminal.ts';
import {
  clusterCheck,
  DEFAULT_LIMITS,
  grainsCheck,
  type HealthCheck,
  type HealthCheckResult,
  type HealthLimits,
  type HealthStatus,
  type Limits,
  PartitionWatch,
  type Probe,
  providerCheck,
  verdict,
} from './checks.ts';
import { aDelay, aLimit, aList, anObject, checkOptions, checkSilo, having, messageOf, refuse } from './options.ts';
import { sharedStatus } from './shared-status.ts';
import { Vitals } from './vitals.ts';

/** What a probe found. */
export interface HealthReport {
  /** The worst of its checks'. */
  readonly status: HealthStatus;
  /** Each check that ran, by name. */
  readonly checks: Readonly<Record<string, HealthCheckResult>>;
}

/** Pushes the `health` report somewhere. It is not called again until its last call has ended. */
export type HealthPublisher = (report: HealthReport, signal: AbortSignal) => unknown;

/** Options of `startHealth`. */
export interface HealthOptions {
  /** Yours, which run beside the built-in ones. */
  readonly checks?: readonly HealthCheck[] | undefined;
  /** Each is given the `health` report at intervals, for monitoring that does not poll. */
  readonly publishers?: readonly HealthPublisher[] | undefined;
  /** How often the publishers are called, after once at the start. 30,000 by default. */
  readonly publishIntervalMs?: number | undefined;
  /** How long one of your checks or publishers may take. 5,000 by default. */
  readonly timeoutMs?: number | undefined;
  /** Where the built-in checks turn `Degraded`. */
  readonly limits?: HealthLimits | undefined;
  /** Hears of publishers that fail. Standard error by default. */
  readonly logger?: Logger | undefined;
}

/** One silo's health checks. */
export interface Health extends Disposable {
  /** Runs a probe's checks: by default, those of `health`. */
  report(probe?: Probe): Promise<HealthReport>;
  /** Replaces the limits. Those left out go back to their defaults. */
  setLimits(limits: HealthLimits): void;
  /** Stops the publishers, and the sampling of the process. */
  close(): void;
}

export const PROBES: readonly Probe[] = ['health', 'alive', 'startup'];
const WORST_FIRST: readonly HealthStatus[] = ['Unhealthy', 'Degraded', 'Healthy'];
const BUILT_IN = ['silo', 'cpu', 'memory', 'eventLoop', 'grains', 'store', 'cluster', 'partitions'];

function limitsOf(given: HealthLimits = {}): Limits {
  checkOptions('health limits', given, Object.fromEntries(Object.keys(DEFAULT_LIMITS).map((name) => [name, aLimit])));
  return { ...DEFAULT_LIMITS, ...Object.fromEntries(Object.entries(given).filter(([, limit]) => limit !== undefined)) };
}

function checkHealthOptions(options: HealthOptions): void {
  checkOptions('startHealth options', options, {
    checks: aList,
    publishers: [
      'an array of functions',
      (list) => Array.isArray(list) && list.every((each) => typeof each === 'function'),
    ],
    publishIntervalMs: aDelay,
    timeoutMs: aDelay,
    limits: anObject,
    logger: having('a logger', 'warn'),
  });
  const names = new Set(BUILT_IN);
  for (const [index, each] of (options.checks ?? []).entries()) {
    const path = `startHealth options.checks[${index}]`;
    if (typeof each?.check !== 'function') refuse(`${path} must be an object with a check method.`);
    const { name, probes = [] } = each;
    if (typeof name !== 'string' || name === '') refuse(`${path}.name must be a non-empty string.`);
    if (names.has(name) || name.startsWith('provider:')) refuse(`${path}.name is ${quoted(name)}, which is taken.`);
    if (!Array.isArray(probes) || !probes.every((probe) => PROBES.includes(probe))) {
      refuse(`${path}.probes must be a list of ${PROBES.join(', ')}.`);
    }
    names.add(name);
  }
}

class SiloHealth implements Health {
  readonly #silo: Silo;
  readonly #options: HealthOptions;
  readonly #vitals: Vitals;
  readonly #partitions = new PartitionWatch();
  readonly #publishing = new Set<HealthPublisher>();
  readonly #timer: NodeJS.Timeout | undefined;
  #limits: Limits;
  #ending: string | undefined;
  #closed = false;

  constructor(silo: Silo, options: HealthOptions) {
    this.#silo = silo;
    this.#options = options;
    this.#limits = limitsOf(options.limits);
    this.#vitals = new Vitals();
    void silo.stopped.then((reason) => {
      this.#ending = reason?.message ?? 'The silo has stopped.';
    });
    if (options.publishers?.length) {
      this.#timer = setInterval(() => void this.#publish(), options.publishIntervalMs ?? 30_000).unref();
      void this.#publish();
    }
  }

  async report(probe: Probe = 'health'): Promise<HealthReport> {
    if (!PROBES.includes(probe)) throw new MillraceError('INVALID_ARGUMENT', `The probes are ${PROBES.join(', ')}.`);
    const tagged = (this.#options.checks ?? []).filter(({ probes = ['health'] }) => probes.includes(probe));
    const [builtIn, own] = await Promise.all([
      this.#builtIn(probe),
      Promise.all(tagged.map(async (each) => [each.name, await this.#run(each)] as const)),
    ]);
    const checks = { ...builtIn, ...Object.fromEntries(own) };
    const found = Object.values(checks).map(({ status }) => status);
    return { status: WORST_FIRST.find((status) => found.includes(status)) ?? 'Healthy', checks };
  }

  setLimits(limits: HealthLimits): void {
    this.#limits = limitsOf(limits);
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    this.#vitals.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  async #builtIn(probe: Probe): Promise<Record<string, HealthCheckResult>> {
    const limits = this.#limits;
    const vitals = probe === 'startup' ? {} : this.#vitals.checks(limits);
    // A restart does not mend a server, so `alive` asks none, and cannot even be slowed by one.
    const status = probe === 'alive' ? undefined : await sharedStatus(this.#silo).catch(messageOf);
    const trouble = this.#ending ?? (typeof status === 'string' && status);
    const silo = verdict('Unhealthy', trouble, { uptimeMs: Math.round(process.uptime() * 1000) });
    if (typeof status !== 'object') return { silo, ...vitals };
    const cluster = clusterCheck(status);
    if (probe === 'startup') return { silo, cluster };
    const providers = Object.entries(status.providers).map(([name, each]) => [`provider:${name}`, providerCheck(each)]);
    return {
      silo,
      ...vitals,
      grains: grainsCheck(status, limits),
      store: verdict('Unhealthy', status.storeError),
      ...Object.fromEntries(providers),
      cluster,
      partitions: this.#partitions.check(status, limits, performance.now()),
    };
  }

  async #run(own: HealthCheck): Promise<HealthCheckResult> {
    try {
      const answer = await this.#inTime(async (signal) => own.check(signal));
      const result = typeof answer === 'string' ? { status: answer } : answer;
      if (!WORST_FIRST.includes(result?.status)) return verdict('Unhealthy', 'The check gave no status.');
      // Data that JSON cannot hold should fail this check, and not the whole report.
      return JSON.parse(JSON.stringify(result)) as HealthCheckResult;
    } catch (error) {
      return { status: 'Unhealthy', description: messageOf(error) };
    }
  }

  async #publish(): Promise<void> {
    const report = await this.report();
    for (const publisher of this.#options.publishers ?? []) {
      if (this.#closed || this.#publishing.has(publisher)) continue;
      this.#publishing.add(publisher);
      const push = async (signal: AbortSignal): Promise<unknown> => publisher(report, signal);
      this.#inTime((signal) => push(signal).finally(() => this.#publishing.delete(publisher))).catch((error) =>
        (this.#options.logger ?? console).warn({ error: messageOf(error) }, 'A health publisher failed.'),
      );
    }
  }

  #inTime<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { timeoutMs = 5000 } = this.#options;
    const patience = new AbortController();
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        const error = new MillraceError('TIMEOUT', `It has not answered within ${timeoutMs} ms.`);
        reject(error);
        patience.abort(error);
      }, timeoutMs).unref();
      work(patience.signal)
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
  }
}

/** Starts watching a silo's health. It does not keep the process alive. */
export function startHealth(silo: Silo, options: HealthOptions = {}): Health {
  checkSilo(silo, "startHealth's silo");
  checkHealthOptions(options);
  return new SiloHealth(silo, options);
}
