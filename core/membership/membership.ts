import { hashKey } from '../hashing.ts';
import { recordKeys } from '../storage/record-keys.ts';
import { type Records, UNCHANGED } from '../storage/records.ts';
import { coalesce } from '../waiting.ts';
import { Assignment } from './assignment.ts';
import { checkJoin, emptyTable, type Member, type Table, tracksOf, withMembers } from './table.ts';
import { type Beat, type Beats, Watch } from './watch.ts';

export type Report = Omit<Beat, 'count' | 'condemned'>;

/** What membership needs of the world, all of which a simulation can stand in for. */
export interface Surroundings {
  readonly records: Pick<Records, 'get' | 'update' | 'remove'>;
  /** A monotonic clock. */
  now(): number;
  /** What goes into the next heartbeat. */
  report(): Report;
  /** The assignment has a new table. What it no longer holds must take no new work from here on. */
  adopted(): void;
  /** A round is over. */
  heard(): void;
  /** This silo is no longer a member, and holds nothing. */
  evicted(): void;
}

/** Carries a silo's heartbeats and the table to and from the store. Its caller decides when each round runs. */
export class Membership {
  /** Until the silo joins, it has an id that no member has, and so follows the table without holding anything. */
  assignment: Assignment;
  beats: Beats = new Map();
  readonly watch = new Watch();
  /** One round: beat, read the table and the others' beats, and evict the silent. It begins after the call. */
  readonly round: () => Promise<void> = coalesce(() => this.#round());
  readonly #world: Surroundings;
  #blank: Table;

  /** `partitions` shapes the table if this is the service's first silo. */
  constructor(world: Surroundings, partitions: number) {
    this.#world = world;
    this.#blank = emptyTable(partitions);
    this.assignment = new Assignment('', this.#blank);
  }

  get table(): Table {
    return this.assignment.table;
  }

  get joined(): boolean {
    return this.assignment.id !== '';
  }

  /** The fencing number of all that the silo writes now. */
  get fence(): number {
    return this.table.version;
  }

  get others(): Member[] {
    return this.table.members.filter(({ id }) => id !== this.assignment.id);
  }

  shardOf(key: string): number {
    return hashKey(key) % this.table.shards.length;
  }

  /** Whether any member has the type's class. */
  isHosted(type: string): boolean {
    return this.table.members.some(({ types }) => types.some(([name]) => name === type));
  }

  /** The provider's tracks that any member can read. */
  tracksOf(provider: string): string[] {
    return [...new Set(this.table.members.flatMap((member) => tracksOf(member, provider)))];
  }

  /** For a silo that learns only as it starts how many partitions its logs have. It comes before the first round. */
  shapeFor(partitions: number): void {
    this.#blank = emptyTable(partitions);
    this.assignment = new Assignment('', this.#blank);
  }

  /** Follows the table at least as far as the store has it now. A round that an eviction cuts short may not. */
  async catchUp(): Promise<void> {
    const { version = 0 } = (await this.#world.records.get<Table>(recordKeys.service)) ?? {};
    while (this.table.version < version) await this.round();
  }

  /** `alone` is for a store that has made sure that no other silo runs, so the members it lists are dead. */
  async join(member: Member, alone: boolean): Promise<void> {
    const { records, report } = this.#world;
    const dead = alone ? ((await records.get<Table>(recordKeys.service))?.members ?? []) : [];
    await records.update<Beat>(recordKeys.silo(member.id), () => ({ ...report(), version: 0, count: 0 }));
    let table: Table;
    try {
      table = await this.#change((members) => {
        const others = alone ? [] : members.filter(({ id }) => id !== member.id);
        checkJoin(others, member);
        return [...others, member];
      });
    } catch (error) {
      await records.remove(recordKeys.silo(member.id));
      throw error;
    }
    this.assignment = new Assignment(member.id, table.version < this.table.version ? this.table : table);
    this.#world.adopted();
    await Promise.all(dead.map(({ id }) => records.remove(recordKeys.silo(id))));
  }

  /** Gives its shards to the others, and stays a member until it has finished with them. */
  async announceLeaving(): Promise<void> {
    const { id } = this.assignment;
    this.#adopt(
      await this.#change((members) =>
        members.map((member) => (member.id === id ? { ...member, leaving: true } : member)),
      ),
    );
  }

  /** Makes a new version of the table, with the same members. */
  async touch(): Promise<void> {
    this.#adopt(await this.#change((members) => [...members]));
  }

  async leave(): Promise<void> {
    const { id } = this.assignment;
    if (id === '') return;
    this.assignment = new Assignment('', this.table);
    await this.#remove(id);
  }

  async #round(): Promise<void> {
    const { records, now } = this.#world;
    const { assignment } = this;
    const startedAt = now();
    const alive = this.joined && (await this.#beat(assignment.id));
    const table = (await records.get<Table>(recordKeys.service)) ?? this.#blank;
    if (assignment !== this.assignment) return;
    if (this.joined && !(alive && table.members.some(({ id }) => id === assignment.id))) {
      this.assignment = new Assignment('', table);
      this.#world.evicted();
      await this.#remove(assignment.id);
      return;
    }
    this.#adopt(table);
    assignment.renew(startedAt);

    const beats = await Promise.all(
      table.members.map(async ({ id }) => [id, await records.get<Beat>(recordKeys.silo(id))] as const),
    );
    if (assignment !== this.assignment || table.version !== assignment.table.version) return;
    this.beats = new Map(beats);
    assignment.hear(this.beats);
    const silent = this.watch.observe(this.beats, startedAt, now()).filter((id) => id !== assignment.id);
    this.#world.heard();
    for (const id of silent) await this.#evict(id, this.beats.get(id)?.count);
  }

  /** Gives false if the silo has been condemned. */
  async #beat(id: string): Promise<boolean> {
    const beat = await this.#world.records.update<Beat>(recordKeys.silo(id), (last) =>
      last === undefined || last.condemned ? UNCHANGED : { ...this.#world.report(), count: last.count + 1 },
    );
    return beat !== undefined && !beat.condemned;
  }

  /** A heartbeat that gets in first saves the member, so one that got through is always good for a whole lease. */
  async #evict(id: string, count: number | undefined): Promise<void> {
    const beat = await this.#world.records.update<Beat>(recordKeys.silo(id), (last) =>
      last !== undefined && last.count === count ? { ...last, condemned: true } : UNCHANGED,
    );
    if (beat === undefined || beat.condemned) await this.#remove(id);
  }

  async #remove(id: string): Promise<void> {
    this.#adopt(
      await this.#change((members) =>
        members.some((member) => member.id === id) ? members.filter((member) => member.id !== id) : members,
      ),
    );
    await this.#world.records.remove(recordKeys.silo(id));
  }

  async #change(change: (members: readonly Member[]) => readonly Member[]): Promise<Table> {
    const table = await this.#world.records.update<Table>(recordKeys.service, (stored = this.#blank) => {
      const members = change(stored.members);
      return members === stored.members ? UNCHANGED : withMembers(stored, members);
    });
    return table ?? this.#blank;
  }

  #adopt(table: Table): void {
    // Its own removal is for the next round to find, which also drops all that the silo holds.
    if (this.joined && !table.members.some(({ id }) => id === this.assignment.id)) return;
    if (this.assignment.adopt(table)) this.#world.adopted();
  }
}
