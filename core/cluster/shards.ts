import type { SweptShards } from '../grains/due-sweeper.ts';
import type { Lease } from '../grains/grain-storage.ts';
import { hashKey } from '../hashing.ts';
import type { Membership } from '../membership/membership.ts';
import { typeDuty } from '../membership/table.ts';
import type { PendingWrite } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import type { PlacedTypes } from './node.ts';

export const nameOf = ({ type, key }: GrainAddress): string => `${type} ${key}`;

export const grainHash = (grain: GrainAddress): number => hashKey(nameOf(grain));

/** Which grains are this silo's by their keys' shards, as the table and the heartbeats have it. */
export class Shards implements Lease, SweptShards {
  /** It is a member that is not leaving. */
  staying = false;
  /** It has come far enough in its start to take work. */
  begun = false;

  readonly #membership: Membership;
  readonly #types: PlacedTypes;
  readonly #awaitingLease: PendingWrite[] = [];

  constructor(membership: Membership, types: PlacedTypes) {
    this.#membership = membership;
    this.#types = types;
  }

  get hasLease(): boolean {
    return this.#membership.assignment.hasLease(performance.now());
  }

  shardOf(key: string): number {
    return this.#membership.shardOf(key);
  }

  isHosted(type: string): boolean {
    return this.#membership.isHosted(type);
  }

  shards(): number[] {
    const { assignment, table } = this.#membership;
    const duties = [...this.#types.values()].map(({ duty }) => duty);
    return [...table.shards.keys()].filter(
      (shard) => this.#keeps(shard) || duties.some((duty) => assignment.holds(duty, shard)),
    );
  }

  /** It has the grain's shard, for its type or for the types that no member hosts. */
  looksAfter({ type, key }: GrainAddress): boolean {
    const duty = this.#types.get(type)?.duty ?? typeDuty(type);
    const shard = this.shardOf(key);
    return this.#membership.assignment.holds(duty, shard) || (this.#keeps(shard) && !this.isHosted(type));
  }

  /** A guest's times are known to the silo that has it, which need not be its home. */
  sweeps(grain: GrainAddress): boolean {
    return this.looksAfter(grain) || this.#types.get(grain.type)?.mode === 'directory';
  }

  /** It has the grain's shard, a lease, and no word that the last owner is still busy with the grain. */
  holds(grain: GrainAddress): boolean {
    const { assignment } = this.#membership;
    return (
      this.looksAfter(grain) &&
      this.hasLease &&
      !(assignment.handingOver && assignment.isStillElsewhere(grainHash(grain)))
    );
  }

  /** An eviction fails the write meanwhile. */
  awaitsLease(write: PendingWrite): boolean {
    if (this.hasLease) return false;
    this.#awaitingLease.push(write);
    return true;
  }

  /** The table has changed. */
  adopted(): void {
    this.staying = this.#membership.assignment.self?.leaving === false;
  }

  /** A heartbeat has got through. */
  heard(): void {
    for (const write of this.#awaitingLease.splice(0)) write.written(true);
  }

  #keeps(shard: number): boolean {
    const { assignment, table } = this.#membership;
    return assignment.agreed && this.staying && table.members[table.shards[shard] ?? -1]?.id === assignment.id;
  }
}
