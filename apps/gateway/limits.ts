import { demand, demandFields } from './checks.ts';

/** What a gateway allows. `Infinity` switches off any but `bodyBytes`, `depth` and `heartbeatMs`. */
export interface GatewayLimits {
  /** The size of a request's body. 16 MiB by default. */
  readonly bodyBytes: number;
  /** The events of one batch. 100,000 by default. */
  readonly batchEvents: number;
  /** How deep an event or an argument may nest. 64 by default. */
  readonly depth: number;
  /** For each token, or each address that has none. A second's worth may come at once. 50,000 by default. */
  readonly requestsPerSecond: number;
  /** Publishes and calls that wait for their answer. 10,000 by default. */
  readonly pendingRequests: number;
  /** The bodies of those, and of the requests that are still arriving. 128 MiB by default. */
  readonly pendingBytes: number;
  /** Open SSE and WebSocket connections. 10,000 by default. */
  readonly readers: number;
  /** What may wait in one reader's socket before its feed pauses. 256 KiB by default. */
  readonly readerBytes: number;
  /** How often a reader is shown that its link is alive. 15,000 by default. */
  readonly heartbeatMs: number;
  /** How long a reader may take nothing before it is disconnected. 120,000 by default. */
  readonly stalledMs: number;
  /** All cached responses together. 32 MiB by default. */
  readonly cacheBytes: number;
}

const DEFAULTS: GatewayLimits = {
  bodyBytes: 16 * 2 ** 20,
  batchEvents: 100_000,
  depth: 64,
  requestsPerSecond: 50_000,
  pendingRequests: 10_000,
  pendingBytes: 128 * 2 ** 20,
  readers: 10_000,
  readerBytes: 256 * 2 ** 10,
  heartbeatMs: 15_000,
  stalledMs: 120_000,
  cacheBytes: 32 * 2 ** 20,
};

const MAXIMA: Readonly<Record<string, number>> = { bodyBytes: 256 * 2 ** 20, depth: 99, heartbeatMs: 3_600_000 };

/** Some limits. One that is `undefined` counts as left out. */
export type SomeLimits = { readonly [Name in keyof GatewayLimits]?: number | undefined };

export function withLimits(given: SomeLimits, base: GatewayLimits = DEFAULTS): GatewayLimits {
  demandFields(given, 'limits', Object.keys(DEFAULTS));
  const chosen = Object.entries(given).filter(([, value]) => value !== undefined) as [string, number][];
  for (const [name, value] of chosen) {
    const max = MAXIMA[name] ?? Infinity;
    const expected = max === Infinity ? 'a positive integer or Infinity' : `an integer from 1 to ${max}`;
    demand((Number.isInteger(value) || value === Infinity) && value >= 1 && value <= max, `limits.${name}`, expected);
  }
  const limits = { ...base, ...Object.fromEntries(chosen) };
  demand(limits.pendingBytes >= limits.bodyBytes, 'limits.pendingBytes', 'at least limits.bodyBytes');
  return limits;
}
