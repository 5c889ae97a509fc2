import type { LogBounds } from '../../core/ports/log.ts';
import type { OffsetBatcher } from './client/broker.ts';
import { BRIEF_RETRY_MS, type Cluster, type Leader } from './client/cluster.ts';
import { brokerError, isUnsupported } from './client/driver.ts';

const LATEST = -1;
const EARLIEST = -2;

/** Where a topic's partitions, and their leaders' epochs, begin and end. */
export class Offsets {
  readonly #cluster: Cluster;
  readonly #appendedEnds = new Map<number, number>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  noteAppended(partition: number, end: number): void {
    this.#appendedEnds.set(partition, end);
  }

  /** The end stops at another producer's open transaction, unless one of our own appends lies behind that. */
  endOf(partition: number, stableEnd: number): number {
    return Math.max(stableEnd, this.#appendedEnds.get(partition) ?? 0);
  }

  bounds(partition: number): Promise<LogBounds> {
    return this.#withLeader(partition, async ({ broker, epoch }, ask) => {
      const appendedEnd = this.endOf(partition, 0);
      const { committedOffsets, heldOffsets } = broker;
      let [start, end] = await Promise.all([ask(committedOffsets, EARLIEST), ask(committedOffsets, LATEST)]);
      if (appendedEnd > end) {
        // What we appended is behind an open transaction, or was lost in an unclean election.
        if (appendedEnd <= (await ask(heldOffsets, LATEST))) end = appendedEnd;
        else if (this.#appendedEnds.get(partition) === appendedEnd) this.#appendedEnds.delete(partition);
      }
      return { start, end: Math.max(start, end), ...(epoch >= 0 && { epoch }) };
    });
  }

  /** All that the leader holds, with the records of open transactions. */
  held(partition: number): Promise<LogBounds> {
    return this.#withLeader(partition, async ({ broker }, ask) => ({
      start: await ask(broker.heldOffsets, EARLIEST),
      end: await ask(broker.heldOffsets, LATEST),
    }));
  }

  offsetAt(partition: number, timestamp: number): Promise<number> {
    // Negative times have meanings of their own.
    const time = Math.min(Math.max(0, Math.ceil(timestamp)), Number.MAX_SAFE_INTEGER);
    return this.#withLeader(partition, async ({ broker }, ask) => {
      // The end comes first, so that a record appended between the two questions is not passed over.
      const end = await ask(broker.committedOffsets, LATEST);
      const offset = await ask(broker.committedOffsets, time);
      return offset < 0 ? end : offset;
    });
  }

  endOfEpoch(partition: number, epoch: number): Promise<number | undefined> {
    return this.#withLeader(partition, async (leader, ask) => {
      if (leader.epoch < 0) return undefined;
      const offset = await ask(leader.broker.epochEnds, epoch).catch((error: unknown) => {
        if (isUnsupported(error)) return -1;
        throw error;
      });
      return offset < 0 ? undefined : offset;
    });
  }

  /** All of `work`'s answers come from one leader, in one epoch. */
  #withLeader<T>(
    partition: number,
    work: (leader: Leader, ask: (batcher: OffsetBatcher, at: number) => Promise<number>) => Promise<T>,
  ): Promise<T> {
    const cluster = this.#cluster;
    return cluster.retry(`find offsets in partition ${partition} of`, BRIEF_RETRY_MS, async () => {
      const leader = cluster.leader(partition);
      const result = await work(leader, async (batcher, at) => {
        const { errorCode, offset } = await batcher.ask({ topic: cluster.topic, partition, epoch: leader.epoch, at });
        if (errorCode !== 0) throw brokerError(errorCode);
        return offset;
      });
      // Offsets are asked for by the topic's name, so check that the name still means the same topic.
      await cluster.refresh();
      return result;
    });
  }
}
