// Who owns what is a pure function of one record, the table, which changes only by compare-and-swap.
import { MillraceError } from '../errors.ts';
import { hashKey } from '../hashing.ts';

const MIN_SHARDS = 240;

/** How a grain type is placed: with its key's shard, wherever its directory entry says, or on every silo. */
export type Mode = 'key' | 'directory' | 'stateless';

/** One life of one silo. A silo that is evicted comes back as another member. */
export interface Member {
  readonly id: string;
  /** Missing for a silo that runs alone. */
  readonly address: string | undefined;
  readonly labels: Readonly<Record<string, string>>;
  readonly leaving: boolean;
  readonly types: readonly (readonly [name: string, mode: Mode])[];
  readonly providers: readonly string[];
  /** The tracks that it can read, as `trackDuty` names them. */
  readonly tracks: readonly string[];
}

export interface Table {
  /** Rises with every change, and is the fencing number of what is written under it. */
  readonly version: number;
  /** Shards that are equal modulo this stay together, and with the partition of that number. */
  readonly groups: number;
  /** For each shard, the index of its member, or -1. Their number never changes. */
  readonly shards: readonly number[];
  /** Oldest first. */
  readonly members: readonly Member[];
}

/** A duty is shared out, shard by shard, among the members that can do it: hosting a grain type, or reading a track. */
export const typeDuty = (type: string): string => `grain ${type}`;
export const trackDuty = (provider: string, track: string): string => `track ${provider}/${track}`;

/** The names of the provider's tracks that the member can read. */
export function tracksOf({ tracks }: Member, provider: string): string[] {
  const prefix = trackDuty(provider, '');
  return tracks.filter((track) => track.startsWith(prefix)).map((track) => track.slice(prefix.length));
}

export function dutiesOf({ types, tracks }: Member): string[] {
  return [...types.map(([name]) => typeDuty(name)), ...tracks];
}

/** The shards are a multiple of the partitions, so that all the keys of a shard lie in one partition. */
export function emptyTable(partitions: number): Table {
  const shards = Math.ceil(MIN_SHARDS / partitions) * partitions;
  return { version: 0, groups: partitions, shards: Array(shards).fill(-1), members: [] };
}

/** Throws if the member cannot work beside those that are there. */
export function checkJoin(members: readonly Member[], joiner: Member): void {
  if (members.length === 0) return;
  if (joiner.address === undefined || members.some(({ address }) => address === undefined)) {
    const message =
      'Another silo is running this service on this store. Stop it, use another serviceId, or give both the cluster option.';
    throw new MillraceError('ALREADY_RUNNING', message);
  }
  // A provider that only some have is being rolled out. One that all have, any grain may publish to.
  const missing = members[0]?.providers.find(
    (name) => !joiner.providers.includes(name) && members.every(({ providers }) => providers.includes(name)),
  );
  if (missing !== undefined) {
    throw new MillraceError(
      'UNKNOWN_PROVIDER',
      `The cluster's silos all have the provider "${missing}", and this one lacks it.`,
    );
  }
  for (const [name, mode] of joiner.types) {
    if (members.some(({ types }) => types.some((other) => other[0] === name && other[1] !== mode))) {
      throw new MillraceError(
        'INVALID_GRAIN',
        `The cluster places "${name}" in another way. Stop the silos that host it before changing that.`,
      );
    }
  }
}

/** The next table, with these members. Each gets a fair share, and no more shards move than that takes. */
export function withMembers(table: Table, members: readonly Member[]): Table {
  const staying = members.filter(({ leaving }) => !leaving);
  const indexNow = table.members.map(({ id }) => members.findIndex((member) => member.id === id));
  let shards = table.shards.map((index) => indexNow[index] ?? -1);
  if (staying.length > 0) {
    // With more silos than partitions, keeping the groups whole would leave some with nothing to do.
    const units = staying.length <= table.groups ? table.groups : shards.length;
    const owners = shareOut(
      shards.slice(0, units),
      staying.map((member) => members.indexOf(member)),
    );
    shards = shards.map((_, shard) => owners[shard % units] as number);
  }
  return { version: table.version + 1, groups: table.groups, shards, members };
}

function shareOut(before: readonly number[], takers: readonly number[]): number[] {
  const held = new Map(takers.map((taker) => [taker, before.filter((owner) => owner === taker).length]));
  // Those that have the most keep the odd ones, which moves the fewest.
  const richestFirst = takers.toSorted((left, right) => (held.get(right) as number) - (held.get(left) as number));
  const room = new Map(
    richestFirst.map((taker, rank) => [
      taker,
      Math.floor(before.length / takers.length) + (rank < before.length % takers.length ? 1 : 0),
    ]),
  );
  const take = (taker: number | undefined): number => {
    const left = room.get(taker ?? -1) ?? 0;
    if (left === 0) return -1;
    room.set(taker as number, left - 1);
    return taker as number;
  };
  return before.map(take).map((owner) => (owner >= 0 ? owner : take(takers.find((taker) => room.get(taker) !== 0))));
}

/** Those that a duty is shared among. Members that are leaving count only when there are no others. */
export function candidates(table: Table, duty: string): Member[] {
  const able = table.members.filter((member) => dutiesOf(member).includes(duty));
  const staying = able.filter(({ leaving }) => !leaving);
  return staying.length > 0 ? staying : able;
}

/** For each shard, who does the duty there: the shard's own member if it can, and otherwise one chosen by hash. */
export function ownersOf(table: Table, duty: string): (Member | undefined)[] {
  const pool = candidates(table, duty);
  const units = pool.length <= table.groups ? table.groups : table.shards.length;
  return table.shards.map((index, shard) => {
    const own = table.members[index];
    if (own !== undefined && pool.includes(own)) return own;
    const score = (member: Member): number => hashKey(`${member.id} ${shard % units}`);
    return pool.reduce<Member | undefined>(
      (best, member) => (best === undefined || score(member) > score(best) ? member : best),
      undefined,
    );
  });
}
