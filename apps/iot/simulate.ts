import { setTimeout as delay } from 'node:timers/promises';
import type { Silo } from 'millrace';
import { type Reading, Readings } from './grains/streams.ts';
import type { Totals } from './ingest.ts';

const EVENTS_PER_ROUND = 4_000;
/** Publishing is faster than handling. Waiting now and then keeps the run close to the time asked for. */
const ROUNDS_PER_DRAIN = 8;
const TRICKLE_MS = 100;
const EVENTS_PER_TRICKLE = 20;

export interface Simulation {
  readonly devices: number;
  readonly durationMs: number;
  /** When silences are watched for, the last of several boilers sends once and no more, so that there is one to see. */
  readonly silentAfterMs: number | undefined;
  readonly signal: AbortSignal;
  onProgress(stage: string, fraction: number): void;
}

const around = (middle: number, spread: number): number =>
  Math.round((middle + (Math.random() + Math.random() - 1) * spread) * 100) / 100;

const nameOf = (device: number): string => `boiler-${String(device).padStart(3, '0')}`;

/** A boiler's reading. One in ten thousand overheats. */
const reading = (device: number): Reading => ({
  fields: [
    ['temperature', Math.random() < 1e-4 ? around(96, 4) : around(60 + (device % 8) * 2, 8)],
    ['pressure', around(1.5, 0.4)],
    ['flow', around(12, 3)],
  ],
});

/** Publishes random readings as fast as they are handled, for a time. */
export async function simulate(silo: Silo, simulation: Simulation, totals: Totals): Promise<void> {
  const { devices, durationMs, signal } = simulation;
  const length = Math.ceil(EVENTS_PER_ROUND / devices);
  const started = performance.now();
  const hasDropout = simulation.silentAfterMs !== undefined && devices > 1;
  let sending = devices;
  let device = 0;
  for (let round = 1, fraction = 0; fraction < 1; round++) {
    signal.throwIfAborted();
    const publishes = Array.from({ length: Math.min(sending, EVENTS_PER_ROUND) }, () => {
      device = device < sending ? device + 1 : 1;
      if (hasDropout && device === devices) sending--;
      return silo.stream(Readings, nameOf(device)).nextBatch(Array.from({ length }, () => reading(device)));
    });
    await Promise.all(publishes);
    totals.counted += publishes.length * length;
    if (round % ROUNDS_PER_DRAIN === 0) await silo.drain({ signal });
    fraction = (performance.now() - started) / durationMs;
    simulation.onProgress('Simulating', fraction);
  }
}

/** Publishes about 200 readings a second until `signal` aborts, which is slow enough to leave running for days. */
export async function trickle(silo: Silo, devices: number, signal: AbortSignal): Promise<never> {
  for (let device = 0; ; await delay(TRICKLE_MS, undefined, { signal })) {
    const publishes = Array.from({ length: devices === 0 ? 0 : EVENTS_PER_TRICKLE }, () => {
      device = (device % devices) + 1;
      return silo.stream(Readings, nameOf(device)).next(reading(device));
    });
    // A simulated reading is not worth stopping for: the probes and the log show an outage.
    await Promise.allSettled(publishes);
  }
}
