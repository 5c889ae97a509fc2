import { HEAP_BYTES } from '../shared/memory.ts';
import { demand, demandFields } from './checks.ts';

/** What a gateway allows. `Infinity` switches off any but `bodyBytes`, `depth` and `heartbeatMs`. */
export interface GatewayLimits {
  /** The size of a request's body. 16 MiB by default, and 256 MiB at most. */
  readonly bodyBytes?: number | undefined;
  /** The events of one batch. 100,000 by default. */
  readonly batchEvents?: number | undefined;
  /** How deep an event or an argument may nest. 64 by default, and 99 at most. */
  readonly depth?: number | undefined;
  /** For each token, or each address that has none. A second's worth may come at once. 50,000 by default. */
  readonly requestsPerSecond?: number | undefined;
  /** Publishes and calls that wait for their answer. 10,000 by default. */
  readonly pendingRequests?: number | undefined;
  /** The memory that their bodies take, arriving or parsed. An eighth of the heap by default, and at least `bodyBytes`. */
  readonly pendingBytes?: number | undefined;
  /** Open SSE and WebSocket connections. By default one for each 128 KiB of the heap, up to 10,000. */
  readonly readers?: number | undefined;
  /** What may wait in one reader's socket before its feed pauses. 256 KiB by default. */
  readonly readerBytes?: number | undefined;
  /** What may wait in all sockets before feeds pause and the stalled are cut off. An eighth of the heap by default. */
  readonly unsentBytes?: number | undefined;
  /** How often a reader is shown that its link is alive. 15,000 by default, and an hour at most. */
  readonly heartbeatMs?: number | undefined;
  /** How long a caller may leave data or a ping waiting before it is disconnected. 120,000 by default. */
  readonly stalledMs?: number | undefined;
  /** All cached answers together. 32 MiB by default. */
  readonly cacheBytes?: number | undefined;
}

/** The limits with their defaults filled in. */
export type Limits = Readonly<Record<keyof GatewayLimits, number>>;

const BODY_BYTES = 16 * 2 ** 20;

const DEFAULTS: Limits = {
  bodyBytes: BODY_BYTES,
  batchEvents: 100_000,
  depth: 64,
  requestsPerSecond: 50_000,
  pendingRequests: 10_000,
  pendingBytes: Math.max(BODY_BYTES, Math.floor(HEAP_BYTES / 8)),
  readers: Math.min(10_000, Math.floor(HEAP_BYTES / 2 ** 17)),
  readerBytes: 256 * 2 ** 10,
  unsentBytes: Math.floor(HEAP_BYTES / 8),
  heartbeatMs: 15_000,
  stalledMs: 120_000,
  cacheBytes: 32 * 2 ** 20,
};

const MAXIMA: Readonly<Record<string, number>> = { bodyBytes: 256 * 2 ** 20, depth: 99, heartbeatMs: 3_600_000 };

export function limitsOf(given: GatewayLimits): Limits {
  demandFields(given, 'limits', Object.keys(DEFAULTS));
  const chosen = Object.entries(given).filter(([, value]) => value !== undefined) as [string, number][];
  for (const [name, value] of chosen) {
    const max = MAXIMA[name] ?? Infinity;
    const expected = max === Infinity ? 'a positive integer or Infinity' : `an integer from 1 to ${max}`;
    demand((Number.isInteger(value) || value === Infinity) && value >= 1 && value <= max, `limits.${name}`, expected);
  }
  const limits = { ...DEFAULTS, ...Object.fromEntries(chosen) };
  const expected = `at least limits.bodyBytes, but is ${limits.pendingBytes}`;
  demand(limits.pendingBytes >= limits.bodyBytes, 'limits.pendingBytes', expected);
  return limits;
}
