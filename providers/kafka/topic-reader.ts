import { MillraceError } from '../../core/errors.ts';
import type { LogPage, ReadRequest } from '../../core/ports/log.ts';
import { BRIEF_RETRY_MS, type Cluster, type Leader } from './client/cluster.ts';
import { brokerError } from './client/driver.ts';
import { EntryReader } from './entry-reader.ts';
import { LongPoll } from './long-poll.ts';
import type { Offsets } from './offsets.ts';
import { type Address, addressText } from './options.ts';
import { PageBuilder } from './page-builder.ts';
import { type Batch, splitBatches } from './protocol/batch.ts';
import { FETCH, type Fetched, type FetchPosition } from './protocol/fetch.ts';
import { READ_AHEAD_BYTES, ReadAhead, type Run } from './read-ahead.ts';

const MAX_FETCH_BYTES = 2 ** 20;
const MIN_FETCH_BYTES = 2 ** 15;
const OFFSET_OUT_OF_RANGE = 1;

/** Reads committed records from any offset, with no consumer group. */
export class TopicReader {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #entries: EntryReader;
  readonly #readAhead = new ReadAhead();
  readonly #polls = new Map<string, LongPoll>();

  constructor(cluster: Cluster, offsets: Offsets, maxBatchBytes: number) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#entries = new EntryReader(cluster.settings, maxBatchBytes);
  }

  async read(partition: number, request: ReadRequest): Promise<LogPage> {
    const { from } = request;
    const run =
      this.#readAhead.take(partition, from) ??
      (await this.#cluster.retry('read', BRIEF_RETRY_MS, () => this.#fetchRun(partition, request)));

    const builder = new PageBuilder(this.#entries, from);
    let used = 0;
    while (used < run.batches.length && (await builder.add(run.batches[used] as Batch))) used++;
    const { page } = builder;
    const batches = run.batches.slice(used);
    if (batches.length > 0) this.#readAhead.keep(partition, page.next, { ...run, batches });
    return page;
  }

  async #fetchRun(partition: number, { from, wait, signal }: ReadRequest): Promise<Run> {
    const leader = this.#cluster.leader(partition);
    const share = Math.floor(READ_AHEAD_BYTES / 2 / this.#cluster.partitions);
    const maxBytes = Math.max(MIN_FETCH_BYTES, Math.min(MAX_FETCH_BYTES, share));
    const position = { partition, epoch: leader.epoch, from, maxBytes };

    let fetched: Fetched | undefined;
    if (!wait) [fetched] = await this.#fetch(leader, 'read', [position], 0);
    // An empty answer short of the end means an open transaction or a quota. Waiting keeps the caller from spinning.
    const isHeldBack =
      fetched === undefined ||
      (fetched.errorCode === 0 &&
        fetched.bytes.length === 0 &&
        from < this.#offsets.endOf(partition, fetched.stableEnd));
    if (isHeldBack) fetched = await this.#pollAt(leader).wait(position, signal);
    if (fetched === undefined) return { batches: [], bytes: 0, fetchedAt: 0 };

    if (fetched.errorCode === OFFSET_OUT_OF_RANGE || (fetched.errorCode === 0 && from > fetched.highWatermark)) {
      await this.#checkRange(partition, from);
      throw new Error(`The leader of partition ${partition} has not yet caught up with offset ${from}`);
    }
    if (fetched.errorCode !== 0) throw brokerError(fetched.errorCode);
    return { batches: splitBatches(fetched), bytes: fetched.bytes.length, fetchedAt: performance.now() };
  }

  /** A new leader can be behind for a moment, and refuses to give its end until it is not. So ask before concluding. */
  async #checkRange(partition: number, from: number): Promise<void> {
    const { start, end } = await this.#offsets.held(partition);
    if (from >= start && from <= end) return;
    const where = `Partition ${partition} of the Kafka topic "${this.#cluster.topic.name}"`;
    throw new MillraceError(
      'OFFSET_OUT_OF_RANGE',
      `${where} runs from offset ${start} to ${end}, and ${from} was asked for.`,
    );
  }

  #pollAt(leader: Leader): LongPoll {
    const key = addressText(leader);
    let poll = this.#polls.get(key);
    if (poll === undefined) {
      poll = new LongPoll((positions, waitMs) => this.#fetch(leader, 'poll', positions, waitMs));
      this.#polls.set(key, poll);
    }
    return poll;
  }

  async #fetch(
    address: Address,
    purpose: 'read' | 'poll',
    positions: readonly FetchPosition[],
    waitMs: number,
  ): Promise<readonly Fetched[]> {
    const request = { topic: this.#cluster.topic, waitMs, positions };
    const answer = await this.#cluster
      .pool(address, purpose)
      .use((connection) => connection.send(FETCH, request), this.#cluster.settings.timeoutMs + waitMs);
    if (answer.errorCode !== 0) throw brokerError(answer.errorCode);
    return answer.partitions;
  }
}
