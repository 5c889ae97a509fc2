import { MillraceError, messageOf } from '../../core/errors.ts';
import type { LogEntry, LogPage, ReadRequest } from '../../core/ports/log.ts';
import { BRIEF_RETRY_MS, type Cluster, type Leader } from './client/cluster.ts';
import { brokerError } from './client/driver.ts';
import { EntryReader } from './entry-reader.ts';
import { LongPoll } from './long-poll.ts';
import type { Offsets } from './offsets.ts';
import { type Address, addressText } from './options.ts';
import { openBatch, splitBatches } from './protocol/batch.ts';
import { FETCH, type Fetched, type FetchPosition } from './protocol/fetch.ts';
import { READ_AHEAD_BYTES, ReadAhead, type Run } from './read-ahead.ts';

/** A page ends with the batch that passes either of these. */
const PAGE_ENTRIES = 1000;
const PAGE_BYTES = 2 ** 20;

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

  constructor(cluster: Cluster, offsets: Offsets) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#entries = new EntryReader(cluster.settings);
  }

  async read(partition: number, request: ReadRequest): Promise<LogPage> {
    const { from } = request;
    const run =
      this.#readAhead.take(partition, from) ??
      (await this.#cluster.retry('read', BRIEF_RETRY_MS, () => this.#fetchRun(partition, request)));

    const entries: LogEntry[] = [];
    let [next, used, bytes] = [from, 0, 0];
    for (const batch of run.batches) {
      if (entries.length >= PAGE_ENTRIES || bytes >= PAGE_BYTES) break;
      if (batch.bytes !== undefined && batch.end > from)
        bytes += await this.#decode(batch.bytes, batch.end, from, entries);
      next = Math.max(next, batch.end);
      used++;
    }
    if (used < run.batches.length) this.#readAhead.keep(partition, next, { ...run, batches: run.batches.slice(used) });
    return { entries, next };
  }

  /** Adds a batch's entries from `from` on, and gives its expanded size. */
  async #decode(batch: Buffer, end: number, from: number, entries: LogEntry[]): Promise<number> {
    const before = entries.length;
    try {
      const records = await openBatch(batch);
      while (records.nextRecord()) if (records.offset >= from) entries.push(this.#entries.read(records));
      return records.bytes.length;
    } catch (error) {
      if (error instanceof MillraceError) throw error;
      entries.length = before;
      entries.push(this.#entries.unreadable(batch, end - 1, messageOf(error)));
      return batch.length;
    }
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
