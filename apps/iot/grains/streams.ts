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

export type News =
  | { readonly kind: 'device'; readonly device: string }
  | { readonly kind: 'alert'; readonly alert: Alert }
  | { readonly kind: 'rejected'; readonly rows: number };

/** Keyed by device. */
export const Readings = defineStream<Reading>('readings');

/** Keyed by the fleet's shard. */
export const FleetNews = defineStream<News>('fleet-news');

/** The digests of the rows that a source has counted, keyed by source and page. */
export const Digests = defineStream<string>('digests');
