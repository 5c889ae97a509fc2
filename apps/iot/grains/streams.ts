import { defineStream } from 'millrace';
import type { Field } from '../read/row.ts';

export interface Reading {
  /** Absent from a simulated reading. */
  readonly line?: number;
  /** A list rather than an object, so that a field may have any name, `__proto__` too. */
  readonly fields: readonly Field[];
}

export interface Alert {
  readonly device: string;
  readonly field: string;
  readonly value: number;
  readonly threshold: string;
}

export interface Silence {
  readonly device: string;
  /** When its last reading was handled, in milliseconds since the epoch. */
  readonly since: number;
}

export type News =
  | { readonly kind: 'device'; readonly device: string }
  | { readonly kind: 'alert'; readonly alert: Alert }
  | { readonly kind: 'silence' }
  | { readonly kind: 'rejected'; readonly rows: number };

/** Keyed by device. */
export const Readings = defineStream<Reading>('readings');

/** Keyed by the fleet's shard. */
export const FleetNews = defineStream<News>('fleet-news');

/** Has the one key `all`, for whoever wants to hear of silences as they are noticed. */
export const Silences = defineStream<Silence>('silences');

/** The digests of the rows that a source has counted, keyed by source and page. */
export const Digests = defineStream<string>('digests');
