import { hostname } from 'node:os';
import type { Channels } from '../delivery/channels.ts';
import type { ForwardedLanes } from '../delivery/forwarded-lanes.ts';
import { MillraceError } from '../errors.ts';
import type { DueSweeper } from '../grains/due-sweeper.ts';
import type { Residency } from '../grains/residency.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Membership, Report } from '../membership/membership.ts';
import type { Logger } from '../ports/logger.ts';
import { ignore, sleep, until } from '../waiting.ts';
import type { Security } from '../wire/sockets.ts';
import { joinAddress } from '../wire/sockets.ts';
import type { Accept } from './inbound.ts';
import { InboundConnections } from './inbound.ts';
import { Joiner } from './joiner.ts';
import type { Node, PlacedTypes } from './node.ts';
import { describeMember, loadSubscriptions } from './node.ts';
import type { ClusterOptions } from './options.ts';
import type { Routing } from './routing.ts';
import { TrackHandover } from './track-handover.ts';

/** A silo that was evicted may have had a write on its way, which a second sweep for unsent effects finds. */
const LATE_SWEEP_MS = 5000;
const MAX_START_WAIT_MS = 10_000;

/** What has to follow the table, beside the routing. */
export interface ClusterParts {
  readonly membership: Membership;
  readonly types: PlacedTypes;
  readonly residency: Residency;
  readonly sweeper: Pick<DueSweeper, 'sweepAll'>;
  readonly channels: Channels;
  readonly forwardedLanes: ForwardedLanes;
  readonly lifetime: Lifetime;
  readonly logger: Logger;
}

/** A silo as one of several: it joins, follows the table, and leaves. */
export class Cluster implements Node {
  address = '';

  readonly #options: ClusterOptions;
  readonly #security: Security;
  readonly #routing: Routing;
  readonly #parts: ClusterParts;
  readonly #tracks: TrackHandover;
  readonly #inbound: InboundConnections;
  readonly #joiner: Joiner;
  #agreedVersion = 0;
  #toldPeers = '';

  constructor(options: ClusterOptions, security: Security, routing: Routing, parts: ClusterParts, accept: Accept) {
    const { membership, types, channels, lifetime, logger } = parts;
    const { heartbeat, peers, shards } = routing;
    const serving = (): boolean => shards.begun && !lifetime.stopping.aborted;
    const mayRead = (): boolean => serving() && this.#joiner.taken;
    this.#options = options;
    this.#security = security;
    this.#routing = routing;
    this.#parts = parts;
    this.#tracks = new TrackHandover({ membership, heartbeat, channels, mayRead, closed: lifetime.closed, logger });
    this.#inbound = new InboundConnections(accept, serving);
    this.#joiner = new Joiner(
      { membership, heartbeat, peers, lifetime, logger },
      {
        newMember: () => describeMember(types, channels, this.address, options.labels),
        load: () => loadSubscriptions(channels),
        isHandingOver: () => this.#handingOver,
        dropEverything: () => this.#dropEverything(),
      },
    );
  }

  /** It has nothing left to finish for others, and no request on its way to them. */
  get handedOver(): boolean {
    return this.#routing.routes.idle && !this.#handingOver;
  }

  /** Nothing is changing hands, and nothing is on its way to another silo. */
  get settled(): boolean {
    const { assignment } = this.#parts.membership;
    return assignment.agreed && !assignment.handingOver && this.handedOver && this.#tracks.steer();
  }

  async take(signal: AbortSignal | undefined): Promise<void> {
    const { host = '127.0.0.1', port = 0, advertise } = this.#options;
    const bound = await this.#inbound.open(host, port, this.#security);
    this.address = advertise ?? joinAddress(host === '0.0.0.0' || host === '::' ? hostname() : host, bound);
    this.#routing.heartbeat.start();
    await this.#joiner.take(signal ?? this.#parts.lifetime.stopping);
  }

  async begin(): Promise<void> {
    const { membership } = this.#parts;
    this.#routing.shards.begun = true;
    this.#routing.heartbeat.progressed();
    // Calls would wait for the handover anyway, so one that drags on need not hold up the start.
    await until(
      () => membership.assignment.agreed && this.#tracks.steer(),
      AbortSignal.timeout(MAX_START_WAIT_MS),
    ).catch(ignore);
  }

  /** Gives everything to the others, if there are any. */
  async handOver(): Promise<void> {
    const { membership, forwardedLanes } = this.#parts;
    this.#inbound.stopping();
    forwardedLanes.review();
    if (!membership.joined) return;
    await membership.announceLeaving();
    this.#routing.heartbeat.progressed();
  }

  async release(): Promise<void> {
    await this.#inbound.seeOff();
    this.#routing.heartbeat.stop();
    await this.#parts.membership.leave();
    this.#routing.peers.poke();
    await sleep(0);
  }

  close(): void {
    const { heartbeat, peers, routes } = this.#routing;
    heartbeat.close();
    this.#inbound.close();
    peers.follow([]);
    routes.retry();
  }

  report(): Report {
    const { handover, peers } = this.#routing;
    return {
      ...handover.report(this.#tracks.moving),
      unreachable: peers.unreachable(),
      activations: this.#parts.residency.count,
    };
  }

  adopted(): void {
    const { membership, forwardedLanes, lifetime } = this.#parts;
    const { shards, locator, peers, handover, heartbeat } = this.#routing;
    if (lifetime.isClosed) return;
    shards.adopted();
    locator.adopted();
    peers.follow(membership.others);
    handover.adopted();
    this.#tracks.steer();
    // Deliveries to grains that have moved go back to their senders.
    forwardedLanes.review();
    this.#inbound.announce();
    if (membership.joined) heartbeat.progressed();
  }

  heard(): void {
    const { membership, sweeper, lifetime, logger } = this.#parts;
    const { shards, directory, handover, routes, peers } = this.#routing;
    const { assignment, table, beats, joined } = membership;
    if (lifetime.isClosed) return;
    shards.heard();
    directory.heard();
    handover.review();
    this.#tracks.steer();
    routes.retry();
    if (!joined) return;
    const own = beats.get(assignment.id);
    const told = `${own?.version} ${own?.releasing.length}`;
    if (told !== this.#toldPeers) peers.poke();
    this.#toldPeers = told;
    if (assignment.agreed && shards.begun && this.#agreedVersion !== table.version) {
      this.#agreedVersion = table.version;
      logger.info(
        { silos: table.members.map(({ address }) => address), shards: shards.shards().length },
        'The cluster has changed.',
      );
      directory.agreed();
      sweeper.sweepAll();
      void sleep(LATE_SWEEP_MS, lifetime.closed).then(() => sweeper.sweepAll());
    }
    // A grain's last owner may have set a reminder, or left effects unsent, as it finished.
    if (assignment.takeReleased() && shards.begun) sweeper.sweepAll();
    this.#joiner.checkLinks();
  }

  evicted(): void {
    this.#joiner.evicted();
  }

  get #handingOver(): boolean {
    return this.#routing.handover.busy || this.#tracks.moving.size > 0;
  }

  #dropEverything(): void {
    const message = 'The silo has lost its place in the cluster, so what it was running may or may not have committed.';
    const error = new MillraceError('SILO_LOST', message);
    this.#routing.directory.clear();
    this.#routing.handover.abandon();
    this.#tracks.abandon();
    for (const host of [...this.#parts.residency.hosts()]) host.abandon(error);
    this.adopted();
  }
}
