import { EXPLICIT_TRACK } from '../delivery/partition-reader.ts';
import type { MillraceError } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import { hashKey, uniqueId } from '../hashing.ts';
import { Membership, type Surroundings } from '../membership/membership.ts';
import { type Member, trackDuty, tracksOf } from '../membership/table.ts';
import { HEARTBEAT_MS } from '../membership/watch.ts';
import { DEFAULT_PROVIDER } from '../schemas/definition.ts';
import type { Services } from '../silo/services.ts';
import { Records } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import { type Awaitable, ignore } from '../waiting.ts';

/** A silo's claim on its service's grains and partitions, whether it runs alone or in a cluster. */
export abstract class Ownership {
  readonly services: Services;
  membership!: Membership;
  /** Heartbeats have a way to the store of their own, so that they never wait behind grains' commits. */
  readonly #records: Records;
  #timer: NodeJS.Timeout | undefined;

  constructor(services: Services) {
    this.services = services;
    this.#records = new Records(services.store, services.logger);
  }

  /** Becomes a member, and loads the pub/sub store. `onLost` hears if the silo cannot go on. */
  abstract take(signal: AbortSignal | undefined, onLost: (error: MillraceError) => void): Promise<void>;
  /** Begins to read what it owns. The channels have started. */
  abstract begin(): Promise<void>;
  /** The fencing number under which a grain may be loaded here. */
  abstract claim(host: GrainHost): Awaitable<number>;
  /** Whether it is this silo's job to notice that the grain has unsent effects. */
  abstract looksAfter(grain: GrainAddress): boolean;
  abstract shards(): number[];

  get fence(): number {
    return this.membership.table.version;
  }

  shardOf(key: string): number {
    return hashKey(key) % this.membership.table.shards.length;
  }

  /** Whether any member has the type's class. */
  isHosted(type: string): boolean {
    return this.membership.table.members.some(({ types }) => types.some(([name]) => name === type));
  }

  /** The provider's tracks that any member can read. */
  tracksOf(provider: string): string[] {
    return [...new Set(this.membership.table.members.flatMap((member) => tracksOf(member, provider)))];
  }

  /** Reads the table afresh, if others can change it. */
  async refresh(): Promise<void> {}

  /** Raises the table's version, if others follow it, so that they forget what they have worked out from it. */
  async touch(): Promise<void> {}

  async release(): Promise<void> {
    clearInterval(this.#timer);
    await this.membership?.leave();
  }

  close(): void {
    clearInterval(this.#timer);
    this.#records.close();
  }

  /** The logs are open by now. */
  protected createMembership(world: Omit<Surroundings, 'records' | 'now'>): void {
    const durable = this.services.channels.allDurable;
    const lead = durable.find(({ name }) => name === DEFAULT_PROVIDER) ?? durable[0];
    const now = (): number => performance.now();
    this.membership = new Membership({ ...world, records: this.#records, now }, lead?.layout.writtenPartitions ?? 1);
  }

  /** A round that fails has been reported as an outage of the store, and the next one tries again. */
  protected startBeating(intervalMs: number = HEARTBEAT_MS): void {
    this.#timer = setInterval(() => this.membership.round().catch(ignore), intervalMs).unref();
  }

  /** This silo as a new member. */
  protected describe(address?: string, labels: Member['labels'] = {}): Member {
    const { channels, catalog } = this.services;
    const tracks = channels.all.flatMap(({ name, implicit, durable }) =>
      [...implicit.map(({ id }) => id), ...(durable ? [EXPLICIT_TRACK] : [])].map((track) => trackDuty(name, track)),
    );
    const types = catalog.hosted().map(({ name, mode }) => [name, mode] as const);
    return {
      id: uniqueId(),
      address,
      labels,
      leaving: false,
      types,
      providers: channels.all.map(({ name }) => name),
      tracks,
    };
  }
}
