import type { PartitionReader } from '../delivery/partition-reader.ts';
import { hasCode, messageOf } from '../errors.ts';
import type { Ancestry } from '../grains/cycles.ts';
import type { GrainHost } from '../grains/host.ts';
import { hashKey } from '../hashing.ts';
import { trackDuty } from '../membership/table.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Cluster } from './cluster.ts';
import { nameOf } from './directory.ts';

/** A heartbeat lists at most this many grains. With more left to finish, the silo has not yet acted on the table. */
const MAX_LISTED = 20_000;
/** A grain whose timers always overlap is never without a running turn. */
const MAX_FINISHING_MS = 10_000;

export const grainHash = (grain: GrainAddress): number => hashKey(nameOf(grain));

/** Makes what the silo runs follow what it holds: it lets go of grains and tracks that have moved, and takes up new tracks. */
export class Handover {
  readonly #cluster: Cluster;
  /** Grains that are finishing their mailboxes, with the fencing number under which they were last held. */
  readonly #grains = new Map<GrainHost, number>();
  /** Those of them whose overlapping turns are left to end before they are told to deactivate, and since when. */
  readonly #finishing = new Map<GrainHost, number>();
  /** Tracks that are being taken up or let go, by their hashes. */
  readonly #tracks = new Set<number>();
  #reported = { version: 0, releasing: [] as readonly number[] };
  #heldUnder = 0;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  get busy(): boolean {
    return this.#grains.size > 0 || this.#tracks.size > 0;
  }

  fenceOf(host: GrainHost): number | undefined {
    return this.#grains.get(host);
  }

  /** Names each grain and track that others must not touch yet, so that one slow turn holds up only its own grain. */
  report(): { version: number; releasing: readonly number[] } {
    if (this.#grains.size <= MAX_LISTED) {
      const releasing = [...this.#grains.keys()].map((host) => grainHash(host.address));
      this.#reported = { version: this.#cluster.fence, releasing: [...releasing, ...this.#tracks] };
    }
    return this.#reported;
  }

  /** The table has changed. */
  adopted(): void {
    const cluster = this.#cluster;
    for (const host of cluster.services.residency.hosts()) {
      if (host.type.mode === 'stateless' || this.#grains.has(host)) continue;
      if (host.type.mode === 'key' ? cluster.looksAfter(host.address) : cluster.directory.mayStay(host)) continue;
      this.#grains.set(host, this.#heldUnder);
      // Its deactivation would stand in the way of the calls that its running turns are waiting for.
      if (host.type.overlaps && host.running !== undefined) this.#finishing.set(host, performance.now());
      else this.#dismiss(host);
    }
    this.#heldUnder = cluster.fence;
    this.steerTracks();
  }

  /** Deactivates the grains that were left to finish, and those that a call back has woken again. */
  review(): void {
    for (const host of this.#grains.keys()) {
      const since = this.#finishing.get(host);
      const done =
        since === undefined
          ? host.active && !host.busy
          : host.running === undefined || performance.now() - since > MAX_FINISHING_MS;
      if (done) this.#dismiss(host);
    }
    if (this.#finishing.size > 0) this.#cluster.progressed();
  }

  /** Whether a grain that has moved should still take this call, since a turn that holds up the handover waits for it. */
  takesCallBack({ type, key }: GrainAddress, ancestry: Ancestry | undefined): boolean {
    const host = this.#cluster.services.catalog.typeNamed(type)?.hosts.get(key);
    if (ancestry === undefined || host?.running === undefined || !this.#grains.has(host)) return false;
    const waiting = new Set(ancestry.map(([, turn]) => turn));
    const holdsUp = (each: GrainHost): boolean => each.turns.some(({ id }) => id !== undefined && waiting.has(id));
    return holdsUp(host) || (host.type.overlaps && [...this.#finishing.keys()].some(holdsUp));
  }

  released(host: GrainHost): void {
    this.#finishing.delete(host);
    if (this.#grains.delete(host)) this.#cluster.progressed();
  }

  /** Gives whether every track is as it should be. */
  steerTracks(): boolean {
    const cluster = this.#cluster;
    const { assignment } = cluster.membership;
    let steady = true;
    for (const { name: provider, readers } of cluster.services.channels.allDurable) {
      for (const reader of readers) {
        for (const track of reader.trackNames) {
          const duty = trackDuty(provider, track);
          const { number } = reader.partition;
          const wanted = cluster.reading && assignment.holds(duty, number % assignment.table.shards.length);
          const hash = hashKey(`${duty} ${number}`);
          if (wanted === reader.holds(track) && !this.#tracks.has(hash)) continue;
          steady = false;
          if (!this.#tracks.has(hash) && !(wanted && assignment.isStillElsewhere(hash)))
            void this.#steer(reader, track, hash, wanted);
        }
      }
    }
    return steady;
  }

  /** The silo has been evicted, so nothing is finished or stored: others may be at it already. */
  abandon(): void {
    this.#grains.clear();
    this.#finishing.clear();
    for (const { readers } of this.#cluster.services.channels.allDurable)
      for (const reader of readers) reader.dropAll();
  }

  #dismiss(host: GrainHost): void {
    const { residency, stopping } = this.#cluster.services;
    this.#finishing.delete(host);
    residency.dismiss(host, stopping.aborted ? 'shutdown' : 'moved');
  }

  async #steer(reader: PartitionReader, track: string, hash: number, wanted: boolean): Promise<void> {
    this.#tracks.add(hash);
    try {
      await (wanted ? reader.acquire(track) : reader.release(track));
    } catch (error) {
      const { logger, closed } = this.#cluster.services;
      // A store or a log that is down has reported itself.
      if (
        !closed.aborted &&
        !(['LOG_UNAVAILABLE', 'LOG_REPLACED', 'STORE_UNAVAILABLE'] as const).some((code) => hasCode(error, code))
      )
        logger.warn(
          { partition: reader.partition.number, error: messageOf(error) },
          'A partition could not change hands yet.',
        );
      return;
    } finally {
      this.#tracks.delete(hash);
    }
    this.#cluster.progressed();
  }
}
