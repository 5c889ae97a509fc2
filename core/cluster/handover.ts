import type { PartitionReader } from '../delivery/partition-reader.ts';
import { hasCode, messageOf } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import { hashKey } from '../hashing.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Cluster } from './cluster.ts';
import { nameOf } from './directory.ts';
import { trackDuty } from './table.ts';

/** A heartbeat lists at most this many grains. With more left to finish, the silo has not yet acted on the table. */
const MAX_LISTED = 20_000;

export const grainHash = (grain: GrainAddress): number => hashKey(nameOf(grain));

/** Makes what the silo runs follow what it holds: it lets go of grains and tracks that have moved, and takes up new tracks. */
export class Handover {
  readonly #cluster: Cluster;
  /** Grains that are finishing their mailboxes, with the fencing number under which they were last held. */
  readonly #grains = new Map<GrainHost, number>();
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
    const { residency } = cluster.services;
    for (const host of residency.hosts()) {
      if (host.type.mode === 'stateless' || this.#grains.has(host)) continue;
      if (host.type.mode === 'key' ? cluster.looksAfter(host.address) : cluster.directory.mayStay(host)) continue;
      this.#grains.set(host, this.#heldUnder);
      residency.dismiss(host, cluster.services.stopping.aborted ? 'shutdown' : 'moved');
    }
    this.#heldUnder = cluster.fence;
    this.steerTracks();
  }

  released(host: GrainHost): void {
    if (this.#grains.delete(host)) this.#cluster.progressed();
  }

  /** Gives whether every track is as it should be. */
  steerTracks(): boolean {
    const cluster = this.#cluster;
    const { tenure } = cluster.membership;
    let steady = true;
    for (const { name: provider, readers } of cluster.services.channels.allDurable) {
      for (const reader of readers) {
        for (const track of reader.trackNames) {
          const duty = trackDuty(provider, track);
          const { number } = reader.partition;
          const wanted = cluster.reading && tenure.holds(duty, number % tenure.table.shards.length);
          const hash = hashKey(`${duty} ${number}`);
          if (wanted === reader.holds(track) && !this.#tracks.has(hash)) continue;
          steady = false;
          if (!this.#tracks.has(hash) && !(wanted && tenure.isStillElsewhere(hash)))
            void this.#steer(reader, track, hash, wanted);
        }
      }
    }
    return steady;
  }

  /** The silo has been evicted, so nothing is finished or stored: others may be at it already. */
  abandon(): void {
    this.#grains.clear();
    for (const { readers } of this.#cluster.services.channels.allDurable)
      for (const reader of readers) reader.dropAll();
  }

  async #steer(reader: PartitionReader, track: string, hash: number, wanted: boolean): Promise<void> {
    this.#tracks.add(hash);
    try {
      await (wanted ? reader.acquire(track) : reader.release(track));
    } catch (error) {
      const { logger, closed } = this.#cluster.services;
      // A store or a log that is down has reported itself.
      if (!closed.aborted && !hasCode(error, 'LOG_UNAVAILABLE') && !hasCode(error, 'STORE_UNAVAILABLE'))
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
