import type { Monitor, Silo, SiloStatus } from 'millrace';
import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';
import { checkOptions, checkSilo, having } from './options.ts';
import { sharedStatus } from './shared-status.ts';

/** Options of `startMetrics`. */
export interface MetricsOptions {
  /** A prom-client registry to add to. By default a new one, which also has Node's own metrics. */
  readonly registry?: Registry | undefined;
}

/** One silo's Prometheus metrics. */
export interface Metrics extends Disposable {
  /** `registry.metrics()` gives the text to serve, and your own metrics can be registered here. */
  readonly registry: Registry;
  /** Stops measuring, and takes the silo's metrics out of the registry. */
  close(): void;
}

const SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 120];

type Sample = readonly [labels: Record<string, string | number>, value: number];
type Reading = readonly [name: string, help: string, labelNames: string[], read: (status: SiloStatus) => Sample[]];

const byType = (field: keyof SiloStatus['types'][string]): Reading[3] => {
  return ({ types }) => Object.entries(types).map(([type, counts]) => [{ type }, counts[field]]);
};

const byPartition = (field: 'lag' | 'laggards'): Reading[3] => {
  return ({ providers }) =>
    Object.entries(providers).flatMap(([provider, { partitions }]) =>
      partitions
        .filter(({ local }) => local)
        .map((each): Sample => [{ provider, partition: each.partition }, each[field]]),
    );
};

// Every label is a name from the program, or a partition's number. Keys and namespaces come from users, and are never labels.
const READINGS: readonly Reading[] = [
  ['activations', 'Grains in memory.', ['type'], byType('activations')],
  ['mailbox_turns', 'Turns that are waiting or running.', ['type'], byType('turns')],
  ['mailbox_longest', 'The most turns at one grain.', ['type'], byType('longestMailbox')],
  ['partition_lag', 'Offsets that the slowest subscriber is behind by.', ['provider', 'partition'], byPartition('lag')],
  ['partition_laggards', 'Subscribers that are catching up.', ['provider', 'partition'], byPartition('laggards')],
  ['store_up', '1 while every store answers.', [], ({ storeError }) => [[{}, Number(storeError === undefined)]]],
  [
    'provider_up',
    "1 while the provider's log answers.",
    ['provider'],
    ({ providers }) =>
      Object.entries(providers).map(([provider, { error }]) => [{ provider }, Number(error === undefined)]),
  ],
  ['cluster_silos', 'Silos in the cluster, or 1 for a silo alone.', [], ({ silos }) => [[{}, silos.length || 1]]],
];

/** Starts measuring a silo. Until this is called, the silo measures nothing. */
export function startMetrics(silo: Silo, options: MetricsOptions = {}): Metrics {
  checkSilo(silo, "startMetrics's silo");
  checkOptions('startMetrics options', options, { registry: having('a prom-client registry', 'registerMetric') });
  const registry = options.registry ?? new Registry();
  if (options.registry === undefined) collectDefaultMetrics({ register: registry });
  const names: string[] = [];
  const named = (name: string, help: string, labelNames: string[]) => {
    names.push(`millrace_${name}`);
    return { name: `millrace_${name}`, help, labelNames, registers: [registry] };
  };
  const counter = (name: string, help: string, ...labels: string[]) =>
    new Counter(named(`${name}_total`, help, labels));
  const histogram = (name: string, help: string, ...labels: string[]) =>
    new Histogram({ ...named(`${name}_seconds`, help, labels), buckets: SECONDS });

  for (const [name, help, labelNames, read] of READINGS) {
    new Gauge({
      ...named(name, help, labelNames),
      async collect() {
        // A silo that is stopping has no status, but its counters are still worth a last scrape.
        const status = await sharedStatus(silo).catch(() => undefined);
        this.reset();
        for (const [labels, value] of status === undefined ? [] : read(status)) this.set(labels, value);
      },
    });
  }

  const calls = histogram('call_duration', 'Calls, with their wait and their commit.', 'type', 'method');
  const failedCalls = counter('call_failures', 'Calls that ended in an error.', 'type', 'method');
  const published = counter('events_published', 'Events that this silo has published.', 'provider');
  const delivered = counter('events_delivered', 'Events that grains have handled.', 'provider', 'type');
  const ages = histogram(
    'delivery_latency',
    'From publish to commit, for the first event of a turn.',
    'provider',
    'type',
  );
  const commits = histogram('commit_duration', 'Batches written to a store.');
  const records = counter('committed_records', 'Records written to a store.');
  const failedCommits = counter('commit_failures', 'Batches that a store did not take.');
  const retries = counter('retries', 'Handlers that failed, and whose events will be tried again.');
  const letters = counter('dead_letters', 'Events that have become dead letters.', 'provider');
  const monitor: Required<Monitor> = {
    called({ type }, method, durationMs, failed) {
      calls.observe({ type, method }, durationMs / 1000);
      if (failed) failedCalls.inc({ type, method });
    },
    delivered({ type }, provider, count, ageMs) {
      delivered.inc({ provider, type }, count);
      // Another machine's clock may be ahead of this one's.
      ages.observe({ provider, type }, Math.max(0, ageMs) / 1000);
    },
    published: (provider, count) => published.inc({ provider }, count),
    committed(count, durationMs, failed) {
      commits.observe(durationMs / 1000);
      if (failed) failedCommits.inc();
      else records.inc(count);
    },
    retried: () => retries.inc(),
    deadLettered: (provider) => letters.inc({ provider }),
  };
  // An alert on an increase misses the first dead letter unless the series has been seen at zero.
  for (const { provider } of silo.diagnostics.feeds()) letters.inc({ provider }, 0);
  const unwatch = silo.diagnostics.watch(monitor);
  const close = (): void => {
    unwatch();
    for (const name of names.splice(0)) registry.removeSingleMetric(name);
  };
  return { registry, close, [Symbol.dispose]: close };
}
