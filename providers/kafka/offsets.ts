import type { LogBounds } from '../../core/ports/log.ts';
import { BRIEF_RETRY_MS, type Cluster } from './client/cluster.ts';

const LATEST = -1;
const EARLIEST = -2;
const READ_UNCOMMITTED = 0;
const READ_COMMITTED = 1;

/** Where a topic's partitions begin and end. */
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
    return this.#ask(async () => {
      const [start, stableEnd] = await Promise.all([this.#list(partition, EARLIEST), this.#list(partition, LATEST)]);
      return { start, end: Math.max(start, this.endOf(partition, stableEnd)) };
    });
  }

  /** All that the leader holds, with the records of open transactions. */
  held(partition: number): Promise<LogBounds> {
    return this.#ask(async () => ({
      start: await this.#list(partition, EARLIEST),
      end: await this.#list(partition, LATEST, READ_UNCOMMITTED),
    }));
  }

  offsetAt(partition: number, timestamp: number): Promise<number> {
    // Negative times have meanings of their own.
    const time = Math.min(Math.max(0, Math.ceil(timestamp)), Number.MAX_SAFE_INTEGER);
    return this.#ask(async () => {
      // The end comes first, so that a record appended between the two questions is not passed over.
      const end = await this.#list(partition, LATEST);
      const offset = await this.#list(partition, time);
      return offset < 0 ? end : offset;
    });
  }

  #ask<T>(question: () => Promise<T>): Promise<T> {
    return this.#cluster.retry('find offsets in', BRIEF_RETRY_MS, async () => {
      const answer = await question();
      // Offsets are asked for by the topic's name, so check that the name still means the same topic.
      await this.#cluster.refresh();
      return answer;
    });
  }

  async #list(partition: number, timestamp: number, isolationLevel = READ_COMMITTED): Promise<number> {
    const topics = [{ topic: this.#cluster.topic.name, partitions: [{ partition, timestamp }] }];
    const { responses } = await this.#cluster
      .pool(this.#cluster.leader(partition), 'offsets')
      .use(({ broker }) => broker.listOffsets({ isolationLevel, topics }));
    const offset = responses[0]?.partitions[0]?.offset;
    if (offset === undefined) throw new Error('The broker said nothing about the partition');
    return Number(offset);
  }
}
