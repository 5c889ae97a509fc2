// A scenario is made of parts. To add a feature or a change, write a class that extends `Part` and list it here.
// That gives every seed another scenario, so look at the fixed seeds afterwards: their tests say what they lack.
import { Cuts } from './changes/cuts.ts';
import { Joins, Kills, Stops } from './changes/members.ts';
import { Outages } from './changes/outages.ts';
import { AddedPartitions } from './changes/partitions.ts';
import { Remapping, RemovedProvider, RemovedType, StateVersions } from './changes/releases.ts';
import { Calls } from './features/calls.ts';
import { DeadLetters } from './features/dead-letters.ts';
import { Echoes } from './features/echoes.ts';
import { Explicit } from './features/explicit.ts';
import { Direct, Filtered, Mapped, Patterned } from './features/implicit.ts';
import { OtherStores } from './features/other-stores.ts';
import { Overlap } from './features/overlap.ts';
import { Publishing } from './features/publishing.ts';
import { Reminders } from './features/reminders.ts';
import { Hiccups, Poison, Siblings, Slowness } from './features/tempers.ts';

/** Every scenario has these. */
export const BASICS = { publishing: Publishing, direct: Direct, letters: DeadLetters };

export const FEATURES = {
  mappings: Mapped,
  patterns: Patterned,
  filters: Filtered,
  explicit: Explicit,
  reminders: Reminders,
  calls: Calls,
  stores: OtherStores,
  overlap: Overlap,
  echoes: Echoes,
  slowness: Slowness,
  hiccups: Hiccups,
  siblings: Siblings,
  poison: Poison,
};

export const CHANGES = {
  kills: Kills,
  stops: Stops,
  joins: Joins,
  cuts: Cuts,
  outages: Outages,
  partitions: AddedPartitions,
  remapping: Remapping,
  versions: StateVersions,
  removedType: RemovedType,
  removedProvider: RemovedProvider,
};

export const PARTS = { ...BASICS, ...FEATURES, ...CHANGES };
