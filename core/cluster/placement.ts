import type { Membership } from '../membership/membership.ts';
import type { Member } from '../membership/table.ts';
import { type Rule, rule } from '../options.ts';
import type { GrainAddress } from '../values/context.ts';

/** One silo of a cluster. */
export interface SiloInfo {
  /** Its `host:port`. */
  readonly address: string;
  /** What it was given as `cluster.labels`. */
  readonly labels: Readonly<Record<string, string>>;
  /** How many grains it has in memory, as of its last heartbeat. */
  readonly activations: number;
  /** Whether it is the silo that is asking. */
  readonly local: boolean;
}

/** Chooses where a grain that is not active should be, from the silos that host its type. */
export type PlacementStrategy = (grain: GrainAddress, silos: readonly SiloInfo[]) => SiloInfo;

/** Where a type's grains are activated. `'key'`, the default, puts each where its key's events are read. */
export type Placement = 'key' | 'random' | 'prefer-local' | 'least-loaded' | PlacementStrategy;

export const anyOf = <T>(choices: readonly T[]): T => choices[Math.floor(Math.random() * choices.length)] as T;

const BUILT_IN: Readonly<Record<string, PlacementStrategy>> = {
  random: (_, silos) => anyOf(silos),
  'prefer-local': (_, silos) => silos.find(({ local }) => local) ?? anyOf(silos),
  'least-loaded': (_, silos) => silos.reduce((best, silo) => (silo.activations < best.activations ? silo : best)),
};

export const placementRule: Rule = rule(
  "'key', 'random', 'prefer-local', 'least-loaded' or a function",
  (value) => typeof value === 'function' || value === 'key' || Object.hasOwn(BUILT_IN, String(value)),
);

export function strategyOf(placement: Placement = 'key'): PlacementStrategy | undefined {
  return typeof placement === 'function' ? placement : BUILT_IN[placement];
}

export function infoOf(
  { beats, assignment }: Membership,
  { id, address = '', labels }: Member,
  extraActivations = 0,
): SiloInfo {
  const activations = (beats.get(id)?.activations ?? 0) + extraActivations;
  return { address, labels: { ...labels }, activations, local: id === assignment.id };
}
