import { randomBytes } from 'node:crypto';
import { resolve } from 'node:path';
import { type Layers, readLayers } from '../config/layers.ts';
import type { Flags } from '../invocation.ts';

/** What one silo of a `run` is told. Each reads the configuration for itself, so that each can reload it. */
export interface Job {
  readonly app: string | undefined;
  readonly flags: Flags;
  /** From 0. It is added to every port that is not 0. */
  readonly index: number;
  /** The administrator's. */
  readonly token: string;
  /** For a cluster whose only members are the silos of this `run`. */
  readonly secret?: string | undefined;
}

/** Where a silo listens. */
export interface Addresses {
  readonly pid: number;
  readonly admin: string;
  readonly gateway: string | undefined;
  readonly probes: string | undefined;
  readonly cluster: string | undefined;
}

export const newJob = (app: string | undefined, flags: Flags): Job => ({
  app,
  flags,
  index: 0,
  token: randomBytes(32).toString('base64url'),
});

export function layersOf({ app, flags }: Job): Layers {
  const { settings, files } = readLayers(flags);
  if (app === undefined) return { settings, files };
  return { settings: new Map(settings).set('app', { value: resolve(app), source: 'the command line' }), files };
}

export const portOf = ({ index }: Job, first: number): number => (first === 0 ? 0 : first + index);
