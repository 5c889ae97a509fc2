// A grain that is not placed by its key is a guest wherever it was put. It registers with its home, the silo that holds
// its key's shard, which sees to it that there is one of it. A guest leaves when its home changes, like any moved grain.

import { MillraceError } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import { Moved } from '../grains/moved.ts';
import type { Membership } from '../membership/membership.ts';
import type { Peers } from '../membership/peers.ts';
import { candidates, type Member, typeDuty } from '../membership/table.ts';
import type { GrainAddress } from '../values/context.ts';
import { ignore, sleep } from '../waiting.ts';
import type { PlacedTypes } from './node.ts';
import { anyOf, infoOf } from './placement.ts';
import type { Shards } from './shards.ts';
import { nameOf } from './shards.ts';

const MAX_REMEMBERED_PLACES = 100_000;
const REGISTER_RETRY_MS = 25;

export type Registration = [type: string, key: string, member: string, version: number];

export class Directory {
  readonly #membership: Membership;
  readonly #shards: Shards;
  readonly #peers: Peers;
  readonly #types: PlacedTypes;
  /** As a home: where its grains are. An entry that is out of date is harmless, since the guest registers again. */
  readonly #entries = new Map<string, { readonly grain: GrainAddress; readonly member: string }>();
  /** As a host: the home that each guest has registered with, or is about to. */
  readonly #guests = new Map<GrainHost, { readonly home: string; fence: number | undefined }>();
  /** As a caller: where grains were last found. */
  readonly #places = new Map<string, string>();
  /** What this silo has placed on each member since the last heartbeats, which do not count it yet. */
  readonly #justPlaced = new Map<string, number>();

  constructor(membership: Membership, shards: Shards, peers: Peers, types: PlacedTypes) {
    this.#membership = membership;
    this.#shards = shards;
    this.#peers = peers;
    this.#types = types;
  }

  isRegistered(host: GrainHost): boolean {
    return this.#guests.get(host)?.fence !== undefined;
  }

  /** Whether a guest may stay under the current table. */
  mayStay(host: GrainHost): boolean {
    const home = this.#guests.get(host)?.home;
    return this.#shards.staying && (home === undefined || home === this.#homeOf(host.address)?.id);
  }

  /** Where to send work for a grain: where it was last found, or else where it should be activated. */
  find(grain: GrainAddress): Member | undefined {
    const hosts = candidates(this.#membership.table, typeDuty(grain.type));
    const known = this.#places.get(nameOf(grain));
    const member = hosts.find(({ id }) => id === known) ?? this.choose(grain, hosts);
    if (member !== undefined && member.id !== known) this.remember(grain, member.id);
    return member;
  }

  /** A silo that lacks the class cannot run its strategy, and leaves that to whichever host it asks. */
  choose(grain: GrainAddress, hosts = candidates(this.#membership.table, typeDuty(grain.type))): Member | undefined {
    const strategy = this.#types.get(grain.type)?.strategy;
    if (strategy === undefined || hosts.length === 0) return anyOf(hosts);
    const silos = hosts.map((member) => infoOf(this.#membership, member, this.#justPlaced.get(member.id)));
    const member = hosts[silos.indexOf(strategy({ ...grain }, silos))];
    if (member === undefined)
      throw new MillraceError(
        'INVALID_GRAIN',
        `The placement of "${grain.type}" must return one of the silos that it is given.`,
      );
    this.#justPlaced.set(member.id, (this.#justPlaced.get(member.id) ?? 0) + 1);
    return member;
  }

  lastPlaceOf(grain: GrainAddress): string | undefined {
    return this.#places.get(nameOf(grain));
  }

  remember(grain: GrainAddress, member: string): void {
    if (this.#places.size >= MAX_REMEMBERED_PLACES) this.#places.clear();
    this.#places.set(nameOf(grain), member);
  }

  /** Registers a guest, and gives its fencing number. Throws `Moved` if the grain is active elsewhere. */
  async claim(host: GrainHost, admits: () => boolean): Promise<number> {
    const registered = this.#guests.get(host)?.fence;
    if (registered !== undefined) return registered;
    for (; admits() && host.load > 0; await sleep(REGISTER_RETRY_MS)) {
      const home = this.#homeOf(host.address);
      if (home === undefined) continue;
      const guest = { home: home.id, fence: undefined as number | undefined };
      const { id, table } = this.#membership.assignment;
      this.#guests.set(host, guest);
      const holder = await this.#ask(home, 'register', [host.type.name, host.key, id, table.version]).catch(ignore);
      if (holder === id && this.#guests.get(host) === guest) {
        guest.fence = table.version;
        return table.version;
      }
      this.#guests.delete(host);
      if (typeof holder === 'string' && holder !== id) throw new Moved(holder);
    }
    throw new Moved();
  }

  /** A guest has gone. */
  released(host: GrainHost): void {
    const { table, assignment } = this.#membership;
    const home = table.members.find(({ id }) => id === this.#guests.get(host)?.home);
    this.#guests.delete(host);
    this.#places.delete(nameOf(host.address));
    if (home !== undefined)
      this.#ask(home, 'unregister', [host.type.name, host.key, assignment.id, table.version]).catch(ignore);
  }

  /** As a home: gives the member that has the grain, or nothing if it cannot say yet. */
  register([type, key, member, version]: Registration): string | undefined {
    const grain = { type, key };
    const { table } = this.#membership;
    if (version !== table.version || !this.#shards.holds(grain)) return undefined;
    // A member that is leaving lists its guests as still being released, so `holds` has covered those.
    const holder =
      table.members.find(({ id, leaving }) => id === this.#entries.get(nameOf(grain))?.member && !leaving)?.id ??
      member;
    this.#entries.set(nameOf(grain), { grain, member: holder });
    return holder;
  }

  unregister([type, key, member]: Registration): void {
    const name = nameOf({ type, key });
    if (this.#entries.get(name)?.member === member) this.#entries.delete(name);
  }

  heard(): void {
    this.#justPlaced.clear();
  }

  /** Once all have acted on a table, no guest depends on an entry whose shard has gone. */
  agreed(): void {
    const members = new Set(this.#membership.table.members.map(({ id }) => id));
    for (const [name, { grain, member }] of this.#entries) {
      if (!members.has(member) || !this.#shards.looksAfter(grain)) this.#entries.delete(name);
    }
  }

  clear(): void {
    this.#entries.clear();
    this.#guests.clear();
  }

  #homeOf({ type, key }: GrainAddress): Member | undefined {
    return this.#membership.assignment.owner(typeDuty(type), this.#shards.shardOf(key));
  }

  async #ask(home: Member, operation: 'register' | 'unregister', registration: Registration): Promise<unknown> {
    if (home.id === this.#membership.assignment.id) return this[operation](registration);
    return this.#peers.ask(home, operation, registration);
  }
}
