// What a silo's status says about its health. These functions only decide: health.ts does the asking.
import type { ProviderStatus, SiloStatus } from 'millrace';

/** `Degraded` still serves, and answers a probe with 200. `Unhealthy` answers with 503. */
export type HealthStatus = 'Healthy' | 'Degraded' | 'Unhealthy';

/** `health`: should it be sent work? `alive`: would a restart be no help? `startup`: has it started? */
export type Probe = 'health' | 'alive' | 'startup';

/** What one check found. */
export interface HealthCheckResult {
  /** The report takes the worst of these. */
  readonly status: HealthStatus;
  /** What is wrong, in a sentence. Whoever can reach the probe reads it. */
  readonly description?: string | undefined;
  /** Figures for whoever reads the report. They must be fit for `JSON.stringify`. */
  readonly data?: Readonly<Record<string, unknown>> | undefined;
}

/** A check of your own. One that throws, or is too slow, counts as `Unhealthy`. */
export interface HealthCheck {
  /** Its key in a report's `checks`. It may not be that of another check, built in or yours. */
  readonly name: string;
  /** The probes that run it. `['health']` by default. */
  readonly probes?: readonly Probe[] | undefined;
  /** Runs for each report. `signal` aborts after the `timeoutMs` of `startHealth`. */
  check(signal: AbortSignal): HealthStatus | HealthCheckResult | Promise<HealthStatus | HealthCheckResult>;
}

/** Where the built-in checks turn `Degraded`. `Infinity` switches one off. */
export interface HealthLimits {
  /** The share of one core that the main thread is busy for. 0.95 by default. */
  readonly cpu?: number | undefined;
  /** The share in use of the heap's limit, or of the container's. 0.9 by default. */
  readonly memory?: number | undefined;
  /** The 99th percentile of the event loop's delay. 500 by default. */
  readonly eventLoopDelayMs?: number | undefined;
  /** The turns waiting at one grain. 10,000 by default. */
  readonly mailbox?: number | undefined;
  /** The offsets that one partition is behind by. 100,000 by default. */
  readonly lag?: number | undefined;
  /** How long a partition that is behind may stand still. 60,000 by default. */
  readonly stalledMs?: number | undefined;
}

export type Limits = { readonly [name in keyof HealthLimits]-?: number };

export const DEFAULT_LIMITS: Limits = {
  cpu: 0.95,
  memory: 0.9,
  eventLoopDelayMs: 500,
  mailbox: 10_000,
  lag: 100_000,
  stalledMs: 60_000,
};

/** A report names this many partitions of each kind at most, so that it stays small. */
const MAX_NAMED = 20;

/** `Healthy` unless there is a `trouble` to describe. */
export function verdict(
  status: HealthStatus,
  trouble: string | false | undefined,
  data?: HealthCheckResult['data'],
): HealthCheckResult {
  return trouble ? { status, description: trouble, data } : { status: 'Healthy', data };
}

export function grainsCheck({ activations, maxActivations, types }: SiloStatus, limits: Limits): HealthCheckResult {
  const crowded = Object.entries(types).find(([, { longestMailbox }]) => longestMailbox > limits.mailbox);
  const trouble = crowded && `A ${crowded[0]} grain has ${crowded[1].longestMailbox} turns waiting.`;
  return verdict('Degraded', trouble, { activations, maxActivations, types });
}

export function clusterCheck({ membership, silos }: SiloStatus): HealthCheckResult {
  const data = { membership, silos: silos.length };
  return membership === 'outside'
    ? verdict('Unhealthy', 'This silo has no place in its cluster.', data)
    : verdict('Degraded', membership === 'changing' && 'Shards are moving between silos.', data);
}

export function providerCheck({ error, lag, partitions }: ProviderStatus): HealthCheckResult {
  return verdict('Unhealthy', error, { lag, partitions: partitions.length });
}

/** Remembers where each partition that is behind stood, and since when, to tell one that is stuck from one that is slow. */
export class PartitionWatch {
  #standing = new Map<string, { readonly offset: number; readonly sinceMs: number }>();

  check({ providers }: SiloStatus, limits: Limits, nowMs: number): HealthCheckResult {
    const before = this.#standing;
    this.#standing = new Map();
    const stalled: object[] = [];
    const lagging: object[] = [];
    for (const [provider, { partitions }] of Object.entries(providers)) {
      for (const { partition, end, lag, local } of partitions) {
        if (!local || lag === 0) continue;
        const name = `${provider}/${partition}`;
        const last = before.get(name);
        const now = last?.offset === end - lag ? last : { offset: end - lag, sinceMs: nowMs };
        this.#standing.set(name, now);
        const stalledMs = Math.round(nowMs - now.sinceMs);
        if (stalledMs > limits.stalledMs) stalled.push({ provider, partition, lag, stalledMs });
        else if (lag > limits.lag) lagging.push({ provider, partition, lag });
      }
    }
    const trouble =
      stalled.length + lagging.length > 0 && `Partitions stalled: ${stalled.length}. Lagging: ${lagging.length}.`;
    return verdict('Degraded', trouble, { stalled: stalled.slice(0, MAX_NAMED), lagging: lagging.slice(0, MAX_NAMED) });
  }
}
