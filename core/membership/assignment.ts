import { dutiesOf, type Member, ownersOf, type Table } from './table.ts';
import { type Beats, LEASE_MS } from './watch.ts';

/**
 * What one member may act on, decided purely from the tables and heartbeats that it is shown. It gives a shard up as
 * soon as a table says so, and takes one only when every other member has acted on that same table.
 */
export class Assignment {
  readonly id: string;
  table: Table;
  /** All members have acted on the table, so this one holds all that it gives it. */
  agreed = false;
  readonly #owners = new Map<string, (Member | undefined)[]>();
  readonly #held = new Map<string, boolean[]>();
  /** The hashes of what other members are still finishing with, and those members. */
  #stillElsewhere = new Map<number, string>();
  #released = false;
  #leaseEnd = Number.NEGATIVE_INFINITY;

  constructor(id: string, table: Table) {
    this.id = id;
    this.table = table;
  }

  get self(): Member | undefined {
    return this.table.members.find(({ id }) => id === this.id);
  }

  /** Other members are still finishing with something that has moved. */
  get handingOver(): boolean {
    return this.#stillElsewhere.size > 0;
  }

  owner(duty: string, shard: number): Member | undefined {
    let owners = this.#owners.get(duty);
    if (owners === undefined) {
      owners = ownersOf(this.table, duty);
      // Clients can name any type, so only real duties are remembered.
      if (owners[0] !== undefined) this.#owners.set(duty, owners);
    }
    return owners[shard];
  }

  holds(duty: string, shard: number): boolean {
    return this.#held.get(duty)?.[shard] === true;
  }

  isStillElsewhere(hash: number): boolean {
    return this.#stillElsewhere.has(hash);
  }

  releaserOf(hash: number): Member | undefined {
    const id = this.#stillElsewhere.get(hash);
    return id === undefined ? undefined : this.table.members.find((member) => member.id === id);
  }

  /** Whether another member has finished with something since this was last asked. */
  takeReleased(): boolean {
    const released = this.#released;
    this.#released = false;
    return released;
  }

  hasLease(now: number): boolean {
    return now < this.#leaseEnd;
  }

  renew(heartbeatStartedAt: number): void {
    this.#leaseEnd = heartbeatStartedAt + LEASE_MS;
  }

  /** Gives whether the table is news. */
  adopt(table: Table): boolean {
    if (table.version <= this.table.version) return false;
    this.table = table;
    this.agreed = false;
    this.#owners.clear();
    for (const [duty, held] of this.#held)
      this.#held.set(
        duty,
        held.map((was, shard) => was && this.#isMine(duty, shard)),
      );
    return true;
  }

  /** Takes the heartbeats of the table's members, read after the table was. */
  hear(beats: Beats): void {
    const { self, table } = this;
    const ids = table.members.map(({ id }) => id).filter((id) => id !== this.id);
    const others = ids.map((id) => beats.get(id));
    const before = this.#stillElsewhere;
    this.#stillElsewhere = new Map(
      ids.flatMap((id) => beats.get(id)?.releasing.map((hash) => [hash, id] as const) ?? []),
    );
    for (const hash of before.keys()) this.#released ||= !this.#stillElsewhere.has(hash);
    // A later version will not do: a member that skipped ours may have kept what ours takes from it.
    if (this.agreed || self === undefined || others.some((beat) => beat?.version !== table.version)) return;
    this.agreed = true;
    if (self.leaving) return;
    for (const duty of dutiesOf(self))
      this.#held.set(
        duty,
        table.shards.map((_, shard) => this.#isMine(duty, shard)),
      );
  }

  #isMine(duty: string, shard: number): boolean {
    return this.owner(duty, shard)?.id === this.id;
  }
}
