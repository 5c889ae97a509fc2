import type { Channels } from '../delivery/channels.ts';
import type { PartitionReader } from '../delivery/partition-reader.ts';
import { hasCode, messageOf } from '../errors.ts';
import { hashKey } from '../hashing.ts';
import type { Heartbeat } from '../membership/heartbeat.ts';
import type { Membership } from '../membership/membership.ts';
import { trackDuty } from '../membership/table.ts';
import type { Logger } from '../ports/logger.ts';

export interface TrackHandoverParts {
  readonly membership: Pick<Membership, 'assignment'>;
  readonly heartbeat: Heartbeat;
  readonly channels: Channels;
  /** Whether the silo may read the partitions that it holds. */
  mayRead(): boolean;
  readonly closed: AbortSignal;
  readonly logger: Logger;
}

/** Makes the tracks that the silo reads follow the table. */
export class TrackHandover {
  /** Those that are being taken up or let go, by their hashes. */
  readonly moving = new Set<number>();
  readonly #parts: TrackHandoverParts;

  constructor(parts: TrackHandoverParts) {
    this.#parts = parts;
  }

  /** The silo has been evicted, so nothing is finished or stored: others may be at it already. */
  abandon(): void {
    for (const { readers } of this.#parts.channels.allDurable) for (const reader of readers) reader.dropAll();
  }

  /** Gives whether every track is as it should be. */
  steer(): boolean {
    const { membership, channels, mayRead } = this.#parts;
    const { assignment } = membership;
    let steady = true;
    for (const { name: provider, readers } of channels.allDurable) {
      for (const reader of readers) {
        for (const track of reader.trackNames) {
          const duty = trackDuty(provider, track);
          const { number } = reader.partition;
          const wanted = mayRead() && assignment.holds(duty, number % assignment.table.shards.length);
          const hash = hashKey(`${duty} ${number}`);
          if (wanted === reader.holds(track) && !this.moving.has(hash)) continue;
          steady = false;
          if (!this.moving.has(hash) && !(wanted && assignment.isStillElsewhere(hash)))
            void this.#move(reader, track, hash, wanted);
        }
      }
    }
    return steady;
  }

  async #move(reader: PartitionReader, track: string, hash: number, wanted: boolean): Promise<void> {
    this.moving.add(hash);
    try {
      await (wanted ? reader.acquire(track) : reader.release(track));
    } catch (error) {
      const { logger, closed } = this.#parts;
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
      this.moving.delete(hash);
    }
    this.#parts.heartbeat.progressed();
  }
}
