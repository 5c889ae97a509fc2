import { hostname } from 'node:os';
import { MillraceError } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import { Moved } from '../grains/moved.ts';
import { Peers } from '../membership/peers.ts';
import type { Table } from '../membership/table.ts';
import { candidates, type Member, type Mode, typeDuty } from '../membership/table.ts';
import type { Services } from '../silo/services.ts';
import { recordKeys } from '../storage/layout.ts';
import type { PendingWrite } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import { type Awaitable, allFinished, ignore, recoveryDelayMs, sleep, until } from '../waiting.ts';
import { joinAddress, type Security } from '../wire/sockets.ts';
import { Directory } from './directory.ts';
import { grainHash, Handover } from './handover.ts';
import { InboundConnections } from './inbound.ts';
import { Joiner } from './joiner.ts';
import type { ClusterOptions } from './options.ts';
import { Ownership } from './ownership.ts';
import { anyOf, type SiloInfo } from './placement.ts';
import { Routes } from './routes.ts';

/** While something is changing hands, rounds follow each other this closely instead of at the heartbeat's pace. */
const HURRIED_ROUND_MS = 15;
const SUSPECTED_ROUND_MS = 100;
/** A silo that was evicted may have had a write on its way, which a second sweep for unsent effects finds. */
const LATE_SWEEP_MS = 5000;
/** So many heartbeats of a silo that has just died may have been written and not yet read. */
const BEATS_IN_FLIGHT = 2;
const MAX_START_WAIT_MS = 10_000;

/** A silo as one of several: it follows the table, and knows where each grain is. */
export class Cluster extends Ownership {
  readonly security: Security;
  readonly peers: Peers;
  readonly routes: Routes = new Routes(this);
  readonly directory: Directory = new Directory(this);
  readonly handover: Handover = new Handover(this);
  readonly reception: InboundConnections = new InboundConnections(this);
  address = '';
  /** It is a member that is not leaving. */
  staying = false;
  readonly #options: ClusterOptions;
  /** Every type that has been hosted while this silo ran. A call to one whose hosts are all restarting waits. */
  readonly #modes = new Map<string, Mode>();
  readonly #awaitingLease: PendingWrite[] = [];
  readonly #joiner = new Joiner(
    this,
    () => this.describe(this.address, this.#options.labels),
    () => this.#adopted(),
  );
  #begun = false;
  #agreedVersion = 0;
  #toldPeers = '';
  #extraRound: NodeJS.Timeout | undefined;

  constructor(services: Services, options: ClusterOptions) {
    super(services);
    this.#options = options;
    this.security = { serviceId: services.settings.serviceId, secret: options.secret, tls: options.tls };
    this.peers = new Peers(this.security);
  }

  /** It may read the partitions that it holds. */
  get reading(): boolean {
    return this.#begun && this.#joiner.taken && !this.services.stopping.aborted;
  }

  get begun(): boolean {
    return this.#begun;
  }

  /** Nothing is changing hands, and nothing is on its way to another silo. */
  get settled(): boolean {
    const { assignment } = this.membership;
    return (
      assignment.agreed &&
      !assignment.handingOver &&
      !this.handover.busy &&
      this.routes.idle &&
      this.handover.steerTracks()
    );
  }

  get others(): Member[] {
    return this.membership.table.members.filter(({ id }) => id !== this.membership.assignment.id);
  }

  override async take(signal: AbortSignal | undefined): Promise<void> {
    const { host = '127.0.0.1', port = 0, advertise } = this.#options;
    this.createMembership({
      report: () => ({
        ...this.handover.report(),
        unreachable: this.peers.unreachable(),
        activations: this.services.residency.count,
      }),
      adopted: () => this.#adopted(),
      heard: () => this.#heard(),
      evicted: () => this.#joiner.evicted(),
    });
    const bound = await this.reception.open(host, port);
    this.address = advertise ?? joinAddress(host === '0.0.0.0' || host === '::' ? hostname() : host, bound);
    this.startBeating();
    await this.#joiner.take(signal ?? this.services.stopping);
  }

  override async begin(): Promise<void> {
    this.#begun = true;
    this.progressed();
    // Calls would wait for the handover anyway, so one that drags on need not hold up the start.
    await until(
      () => this.membership.assignment.agreed && this.handover.steerTracks(),
      AbortSignal.timeout(MAX_START_WAIT_MS),
    ).catch(ignore);
  }

  /** Gives everything to the others, if there are any. */
  async handOver(): Promise<void> {
    this.reception.stopping();
    if (!this.membership.joined) return;
    await this.membership.announceLeaving();
    this.progressed();
  }

  override refresh(): Promise<void> {
    return this.membership.round();
  }

  override touch(): Promise<void> {
    return this.membership.touch();
  }

  override async release(): Promise<void> {
    await this.reception.seeOff();
    await super.release();
    this.peers.poke();
    await sleep(0);
  }

  override close(): void {
    super.close();
    clearTimeout(this.#extraRound);
    this.reception.close();
    this.peers.follow([]);
    this.routes.retry();
  }

  override claim(host: GrainHost): Awaitable<number> {
    if (host.type.mode === 'directory') return this.directory.claim(host);
    const fence = this.handover.fenceOf(host) ?? (this.looksAfter(host.address) ? this.fence : undefined);
    if (fence === undefined)
      throw new MillraceError('SILO_UNAVAILABLE', `${host.label} has moved to another silo, so nothing was run.`);
    return fence;
  }

  override looksAfter({ type, key }: GrainAddress): boolean {
    const duty = this.services.catalog.typeNamed(type)?.duty ?? typeDuty(type);
    const shard = this.shardOf(key);
    return this.membership.assignment.holds(duty, shard) || (this.#keeps(shard) && !this.isHosted(type));
  }

  override shards(): number[] {
    const { assignment, table } = this.membership;
    const duties = this.services.catalog.hosted().map(({ duty }) => duty);
    return [...table.shards.keys()].filter(
      (shard) => this.#keeps(shard) || duties.some((duty) => assignment.holds(duty, shard)),
    );
  }

  /** It has the grain's shard, a lease, and no word that the last owner is still busy with the grain. */
  holds(grain: GrainAddress): boolean {
    const { assignment } = this.membership;
    return (
      this.looksAfter(grain) &&
      this.#hasLease() &&
      !(assignment.handingOver && assignment.isStillElsewhere(grainHash(grain)))
    );
  }

  /** If there is no lease, holds back the news that a write was applied. An eviction fails the write meanwhile. */
  awaitsLease(write: PendingWrite): boolean {
    if (this.#hasLease()) return false;
    this.#awaitingLease.push(write);
    return true;
  }

  /** New work for the grain may go into its mailbox here. For a guest, registering may yet show it to be elsewhere. */
  admits(grain: GrainAddress): boolean {
    const type = this.services.catalog.typeNamed(grain.type);
    if (type === undefined || !this.#begun) return false;
    if (type.mode === 'stateless') return true;
    if (type.mode === 'key')
      return this.holds(grain) && !(this.handover.busy && this.#isReleasing(type.hosts.get(grain.key)));
    return this.staying && this.#hasLease() && !this.#isReleasing(type.hosts.get(grain.key));
  }

  /** Work for the grain can skip the routes: it is certainly here, and nothing sent before is still on its way. */
  isHere(grain: GrainAddress): boolean {
    if (!this.admits(grain) || this.routes.has(grain)) return false;
    return this.#modes.get(grain.type) !== 'directory' || this.#isGuest(grain);
  }

  knows(type: string): boolean {
    return this.#modes.has(type);
  }

  locate(grain: GrainAddress): Member | undefined {
    const { assignment, table } = this.membership;
    const mode = this.#modes.get(grain.type);
    if (mode === 'key') return assignment.owner(typeDuty(grain.type), this.shardOf(grain.key));
    if (mode === 'directory')
      return this.#isGuest(grain) && this.admits(grain) ? assignment.self : this.directory.find(grain);
    return this.admits(grain) ? assignment.self : anyOf(candidates(table, typeDuty(grain.type)));
  }

  /** The member that work for the grain would go to, if that can be told without choosing one. */
  hostOf(grain: GrainAddress): string | undefined {
    return this.#modes.get(grain.type) === 'key' ? this.locate(grain)?.id : this.directory.lastPlaceOf(grain);
  }

  /** After a connection to a member was lost: whether it is evicted without beating again, or only a link was cut. */
  async hasDied(id: string | undefined): Promise<boolean> {
    const { membership, services } = this;
    const count = (): number => membership.beats.get(id ?? '')?.count ?? 0;
    const isMember = (): boolean => membership.table.members.some((member) => member.id === id);
    const last = count() + BEATS_IN_FLIGHT;
    await until(() => !isMember() || count() > last, services.stopping).catch(ignore);
    return id !== undefined && !isMember() && membership.joined;
  }

  /** For a request from a silo that could not run the type's strategy. */
  redirect(grain: GrainAddress): Moved | undefined {
    if (this.#modes.get(grain.type) !== 'directory' || this.#isGuest(grain)) return undefined;
    const member = this.directory.choose(grain);
    return member?.id === this.membership.assignment.id ? undefined : new Moved(member?.id);
  }

  /** A grain has left this silo's memory. */
  released(host: GrainHost): void {
    if (host.type.mode === 'directory') this.directory.released(host);
    this.handover.released(host);
  }

  infoOf({ id, address = '', labels }: Member, extraActivations = 0): SiloInfo {
    const activations = (this.membership.beats.get(id)?.activations ?? 0) + extraActivations;
    return { address, labels: { ...labels }, activations, local: id === this.membership.assignment.id };
  }

  /** Asks all members of a table that is read after this call, and again until each has answered or is gone. */
  async tellAll(provider: string, operation: string, payload: unknown): Promise<void> {
    // A round that an eviction cuts short may end on an older table.
    const { version = 0 } = (await this.services.records.get<Table>(recordKeys.service)) ?? {};
    while (this.membership.table.version < version) await this.membership.round();
    const tell = async (member: Member): Promise<void> => {
      for (let failures = 1; this.others.some(({ id }) => id === member.id); failures++) {
        this.services.closed.throwIfAborted();
        if (await this.peers.ask(member, operation, payload).then(() => true, ignore)) return;
        await sleep(Math.min(200, recoveryDelayMs(failures)));
      }
    };
    await allFinished(
      this.others.filter(({ providers, leaving }) => providers.includes(provider) && !leaving).map(tell),
    );
  }

  /** Something has been let go, taken up or changed, which the others should hear of soon. */
  progressed(): void {
    this.#roundWithin(HURRIED_ROUND_MS);
  }

  /** Another silo has turned work away, so this one's table may be out of date. */
  suspectTable(): void {
    this.#roundWithin(SUSPECTED_ROUND_MS);
  }

  #roundWithin(ms: number): void {
    if (this.services.closed.aborted) return;
    this.#extraRound ??= setTimeout(() => {
      this.#extraRound = undefined;
      this.membership.round().catch(ignore);
    }, ms);
  }

  /** The shard is its own, so it sends the outboxes there of the types that no member hosts. */
  #keeps(shard: number): boolean {
    const { assignment, table } = this.membership;
    return assignment.agreed && this.staying && table.members[table.shards[shard] ?? -1]?.id === assignment.id;
  }

  #hasLease(): boolean {
    return this.membership.assignment.hasLease(performance.now());
  }

  #isReleasing(host: GrainHost | undefined): boolean {
    return host !== undefined && this.handover.fenceOf(host) !== undefined;
  }

  #isGuest({ type, key }: GrainAddress): boolean {
    const host = this.services.catalog.typeNamed(type)?.hosts.get(key);
    return host !== undefined && this.directory.isRegistered(host);
  }

  #adopted(): void {
    if (this.services.closed.aborted) return;
    const { assignment, table } = this.membership;
    this.staying = assignment.self?.leaving === false;
    for (const { types } of table.members) for (const [name, mode] of types) this.#modes.set(name, mode);
    this.peers.follow(this.others);
    this.handover.adopted();
    this.reception.review();
    if (this.membership.joined) this.progressed();
  }

  #heard(): void {
    const { assignment, table, beats, joined } = this.membership;
    const { sweeper, logger, closed } = this.services;
    if (closed.aborted) return;
    for (const write of this.#awaitingLease.splice(0)) write.written(true);
    this.directory.heard();
    this.handover.review();
    this.handover.steerTracks();
    this.routes.retry();
    if (!joined) return;

    const own = beats.get(assignment.id);
    const told = `${own?.version} ${own?.releasing.length}`;
    if (told !== this.#toldPeers) this.peers.poke();
    this.#toldPeers = told;
    if (assignment.agreed && this.#begun && this.#agreedVersion !== table.version) {
      this.#agreedVersion = table.version;
      logger.info(
        { silos: table.members.map(({ address }) => address), shards: this.shards().length },
        'The cluster has changed.',
      );
      this.directory.agreed();
      sweeper.sweepAll();
      void sleep(LATE_SWEEP_MS, closed).then(() => sweeper.sweepAll());
    }
    // A grain's last owner may have set a reminder, or left effects unsent, as it finished.
    if (assignment.takeReleased() && this.#begun) sweeper.sweepAll();
    this.#joiner.checkLinks();
  }
}
