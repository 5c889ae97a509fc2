import { MillraceError } from '../../core/errors.ts';
import type { LogEntry, LogPage, ReadRequest } from '../../core/ports/log.ts';
import { BRIEF_RETRY_MS, type Cluster } from './client/cluster.ts';
import { brokerError } from './client/driver.ts';
import { EntryReader } from './entry-reader.ts';
import type { Offsets } from './offsets.ts';
import { PageBuilder } from './page-builder.ts';
import { type Batch, splitBatches } from './protocol/batch.ts';
import { hasBatch } from './protocol/fetch.ts';
import { READ_AHEAD_BYTES, ReadAhead, type Run } from './read-ahead.ts';

const MAX_FETCH_BYTES = 2 ** 20;
const MIN_FETCH_BYTES = 2 ** 15;
const OFFSET_OUT_OF_RANGE = 1;

/** Gives each entry the epoch of its batch. Both lists are in the order of their offsets. */
function stampEpochs(
  entries: readonly { offset: number; epoch?: LogEntry['epoch'] }[],
  batches: readonly Batch[],
): void {
  let index = 0;
  for (const entry of entries) {
    while ((batches[index] as Batch).end <= entry.offset) index++;
    const { epoch = -1 } = batches[index] as Batch;
    entry.epoch = epoch < 0 ? undefined : epoch;
  }
}

/** Reads committed records from any offset, with no consumer group. */
export class TopicReader {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #entries: EntryReader;
  readonly #readAhead = new ReadAhead();

  constructor(cluster: Cluster, offsets: Offsets, maxBatchBytes: number) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#entries = new EntryReader(cluster.settings, maxBatchBytes);
  }

  async read(partition: number, request: ReadRequest): Promise<LogPage> {
    const { from } = request;
    const kept = this.#readAhead.take(partition, from);
    // A new leader may have lost what the last one served.
    const run =
      kept?.epoch === this.#cluster.epochOf(partition)
        ? kept
        : await this.#cluster.retry(`read partition ${partition} of`, BRIEF_RETRY_MS, () =>
            this.#fetchRun(partition, request),
          );

    const builder = new PageBuilder(this.#entries, from, partition);
    let used = 0;
    while (used < run.batches.length && (await builder.add(run.batches[used] as Batch))) used++;
    const { page } = builder;
    if (run.epoch >= 0) stampEpochs(page.entries, run.batches);
    const batches = run.batches.slice(used);
    if (batches.length > 0) this.#readAhead.keep(partition, page.next, { ...run, batches });
    return page;
  }

  async #fetchRun(partition: number, { from, wait, signal }: ReadRequest): Promise<Run> {
    const { broker, epoch } = this.#cluster.leader(partition);
    const share = Math.floor(READ_AHEAD_BYTES / 2 / this.#cluster.partitions);
    const maxBytes = Math.max(MIN_FETCH_BYTES, Math.min(MAX_FETCH_BYTES, share));
    const position = { topic: this.#cluster.topic, partition, epoch, from, maxBytes };

    let fetched = wait ? undefined : await broker.fetches.ask(position);
    // No batch short of the end means an open transaction, a quota, or an answer that other partitions filled.
    // Waiting keeps the caller from spinning.
    const isHeldBack =
      fetched === undefined ||
      (fetched.errorCode === 0 &&
        !hasBatch(fetched) &&
        from < Math.min(fetched.highWatermark, this.#offsets.endOf(partition, fetched.stableEnd)));
    if (isHeldBack) fetched = await broker.poll.wait(this.#cluster, position, signal);
    if (fetched === undefined) return { batches: [], bytes: 0, fetchedAt: 0, epoch };

    if (fetched.errorCode === OFFSET_OUT_OF_RANGE || (fetched.errorCode === 0 && from > fetched.highWatermark)) {
      await this.#checkRange(partition, from);
      throw new Error(`The leader of partition ${partition} has not yet caught up with offset ${from}`);
    }
    if (fetched.errorCode !== 0) throw brokerError(fetched.errorCode);
    return { batches: splitBatches(fetched), bytes: fetched.bytes.length, fetchedAt: performance.now(), epoch };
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
}
