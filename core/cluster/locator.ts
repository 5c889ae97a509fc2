import { MillraceError } from '../errors.ts';
import type { Catalog } from '../grains/catalog.ts';
import type { Ancestry } from '../grains/cycles.ts';
import type { GrainHost } from '../grains/host.ts';
import { Moved } from '../grains/moved.ts';
import type { GrainOwnership } from '../grains/residency.ts';
import type { Membership } from '../membership/membership.ts';
import type { Member, Mode } from '../membership/table.ts';
import { candidates, typeDuty } from '../membership/table.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Awaitable } from '../waiting.ts';
import { ignore, until } from '../waiting.ts';
import type { Directory } from './directory.ts';
import type { Handover } from './handover.ts';
import type { PlacedTypes } from './node.ts';
import { anyOf } from './placement.ts';
import type { Shards } from './shards.ts';
import { grainHash } from './shards.ts';

/** So many heartbeats of a silo that has just died may have been written and not yet read. */
const BEATS_IN_FLIGHT = 2;

export interface LocatorParts {
  readonly membership: Membership;
  readonly shards: Shards;
  readonly directory: Directory;
  readonly handover: Handover;
  readonly types: PlacedTypes;
  readonly catalog: Catalog;
  readonly stopping: AbortSignal;
}

/** Knows where each grain is, and whether it may run here. */
export class Locator implements GrainOwnership {
  readonly #parts: LocatorParts;
  /** Every type that has been hosted while this silo ran. A call to one whose hosts are all restarting waits. */
  readonly #modes = new Map<string, Mode>();

  constructor(parts: LocatorParts) {
    this.#parts = parts;
  }

  /** The table has changed. */
  adopted(): void {
    for (const { types } of this.#parts.membership.table.members)
      for (const [name, mode] of types) this.#modes.set(name, mode);
  }

  knows(type: string): boolean {
    return this.#modes.has(type);
  }

  claim(host: GrainHost): Awaitable<number> {
    const { directory, handover, shards, membership } = this.#parts;
    if (this.#isPlacedFreely(host)) return directory.claim(host, () => this.admits(host.address));
    const fence = handover.fenceOf(host) ?? (shards.looksAfter(host.address) ? membership.fence : undefined);
    if (fence === undefined)
      throw new MillraceError('SILO_UNAVAILABLE', `${host.label} has moved to another silo, so nothing was run.`);
    return fence;
  }

  released(host: GrainHost): void {
    if (this.#isPlacedFreely(host)) this.#parts.directory.released(host);
    this.#parts.handover.released(host);
  }

  /** New work for the grain may go into its mailbox here. For a guest, registering may yet show it to be elsewhere. */
  admits(grain: GrainAddress): boolean {
    const { types, shards, handover } = this.#parts;
    const mode = types.get(grain.type)?.mode;
    if (mode === undefined || !shards.begun) return false;
    if (mode === 'stateless') return true;
    const host = handover.busy ? this.#inMemory(grain) : undefined;
    if (host !== undefined && handover.fenceOf(host) !== undefined) return false;
    return mode === 'key' ? shards.holds(grain) : shards.staying && shards.hasLease;
  }

  /** It is admitted here, and cannot turn out to be elsewhere. */
  isSurelyHere(grain: GrainAddress): boolean {
    return this.admits(grain) && (this.#modes.get(grain.type) !== 'directory' || this.#isGuest(grain));
  }

  /** Whether a grain that has moved should still take a call here, since a turn that holds up the handover waits for it. */
  takesCallBack(grain: GrainAddress, ancestry: Ancestry | undefined): boolean {
    return this.#parts.handover.takesCallBack(this.#inMemory(grain), ancestry);
  }

  /** Another silo that is still finishing with the grain, or `'here'` if this one may be. */
  releaserOf(grain: GrainAddress): Member | 'here' | undefined {
    const { assignment } = this.#parts.membership;
    const other = assignment.handingOver ? assignment.releaserOf(grainHash(grain)) : undefined;
    return other ?? (this.#parts.handover.busy ? 'here' : undefined);
  }

  locate(grain: GrainAddress): Member | undefined {
    const { membership, directory } = this.#parts;
    const { assignment, table } = membership;
    const mode = this.#modes.get(grain.type);
    if (mode === 'key') return assignment.owner(typeDuty(grain.type), membership.shardOf(grain.key));
    if (mode === 'directory')
      return this.#isGuest(grain) && this.admits(grain) ? assignment.self : directory.find(grain);
    return this.admits(grain) ? assignment.self : anyOf(candidates(table, typeDuty(grain.type)));
  }

  isSelf(member: Member | undefined): boolean {
    return member?.id === this.#parts.membership.assignment.id;
  }

  remember(grain: GrainAddress, member: string): void {
    this.#parts.directory.remember(grain, member);
  }

  hostOf(grain: GrainAddress): string | undefined {
    return this.#modes.get(grain.type) === 'key' ? this.locate(grain)?.id : this.#parts.directory.lastPlaceOf(grain);
  }

  async hasDied(id: string | undefined): Promise<boolean> {
    const { membership, stopping } = this.#parts;
    const count = (): number => membership.beats.get(id ?? '')?.count ?? 0;
    const isMember = (): boolean => membership.table.members.some((member) => member.id === id);
    const last = count() + BEATS_IN_FLIGHT;
    await until(() => !isMember() || count() > last, stopping).catch(ignore);
    return id !== undefined && !isMember() && membership.joined;
  }

  /** For a request from a silo that could not run the type's strategy. */
  redirect(grain: GrainAddress): Moved | undefined {
    if (this.#modes.get(grain.type) !== 'directory' || this.#isGuest(grain)) return undefined;
    const member = this.#parts.directory.choose(grain);
    return this.isSelf(member) ? undefined : new Moved(member?.id);
  }

  #isPlacedFreely({ type }: GrainHost): boolean {
    return this.#parts.types.get(type.name)?.mode === 'directory';
  }

  #inMemory({ type, key }: GrainAddress): GrainHost | undefined {
    return this.#parts.catalog.typeNamed(type)?.hosts.get(key);
  }

  #isGuest(grain: GrainAddress): boolean {
    const host = this.#inMemory(grain);
    return host !== undefined && this.#parts.directory.isRegistered(host);
  }
}
