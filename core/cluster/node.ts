import type { Channels } from '../delivery/channels.ts';
import { EXPLICIT_TRACK } from '../delivery/track-opener.ts';
import type { MillraceError } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
import type { Surroundings } from '../membership/membership.ts';
import type { Member, Mode } from '../membership/table.ts';
import { trackDuty, typeDuty } from '../membership/table.ts';
import { allFinished } from '../waiting.ts';
import type { Placement, PlacementStrategy } from './placement.ts';
import { strategyOf } from './placement.ts';

/** A silo's place in its service, whether it runs alone or in a cluster. */
export interface Node extends Omit<Surroundings, 'records' | 'now'> {
  /** Becomes a member, and loads the pub/sub store. The logs are open. `onLost` hears if the silo cannot go on. */
  take(signal: AbortSignal | undefined, onLost: (error: MillraceError) => void): Promise<void>;
  /** Takes up the tracks that it owns. */
  begin(): Promise<void>;
  release(): Promise<void>;
  close(): void;
}

/** A grain type that this silo hosts, as the cluster places it. */
export interface PlacedType {
  /** Its name in the table. It is kept, since a fresh string has to be hashed for every call. */
  readonly duty: string;
  readonly mode: Mode;
  readonly strategy: PlacementStrategy | undefined;
}

export type PlacedTypes = ReadonlyMap<string, PlacedType>;

export function placedType(name: string, stateless: boolean, placement: Placement | undefined): PlacedType {
  const strategy = strategyOf(placement);
  return {
    duty: typeDuty(name),
    mode: stateless ? 'stateless' : strategy === undefined ? 'key' : 'directory',
    strategy,
  };
}

/** This silo as a new member. */
export function describeMember(
  types: PlacedTypes,
  channels: Channels,
  address?: string,
  labels: Member['labels'] = {},
): Member {
  const tracks = channels.all.flatMap(({ name, durable, subscriptions }) =>
    [...subscriptions.implicit.map(({ id }) => id), ...(durable ? [EXPLICIT_TRACK] : [])].map((track) =>
      trackDuty(name, track),
    ),
  );
  return {
    id: uniqueId(),
    address,
    labels,
    leaving: false,
    types: [...types].map(([name, { mode }]) => [name, mode] as const),
    providers: channels.all.map(({ name }) => name),
    tracks,
  };
}

/** A subscription that is stored after this begins is announced to the silo, which has to be a member by then. */
export async function loadSubscriptions(channels: Channels): Promise<void> {
  await allFinished(channels.all.map(({ subscriptions }) => subscriptions.explicit.load()));
}
