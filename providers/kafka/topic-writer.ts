import { MillraceError, messageOf } from '../../core/errors.ts';
import type { NewEntry } from '../../core/ports/log.ts';
import type { Cluster } from './client/cluster.ts';
import { brokerError, errorType, lastingError, reasonOf } from './client/driver.ts';
import type { Offsets } from './offsets.ts';
import { isAnonymous, Producers } from './producers.ts';
import { BATCH_HEADER_BYTES, type Producer, sealBatch } from './protocol/batch.ts';
import { type NewRecord, packRecords } from './protocol/record.ts';
import { originOf, recordOf } from './record-format.ts';

/** Sequence numbers have 31 bits. A new producer starts again from 0. */
const MAX_SEQUENCE = 2 ** 30;

/** The broker has forgotten the producer, as it does after a day of silence or when retention takes its records. */
const FORGOTTEN = ['UNKNOWN_PRODUCER_ID', 'OUT_OF_ORDER_SEQUENCE_NUMBER', 'INVALID_PRODUCER_EPOCH'];
const OVERSIZED = ['MESSAGE_TOO_LARGE', 'RECORD_LIST_TOO_LARGE'];
const INVALID = 'INVALID_RECORD';

/** The broker wrote none of a batch, because of what is in it. */
interface Refusal {
  readonly isOversized: boolean;
  readonly cause: unknown;
}

/** Appends as an idempotent producer, so that following a leader that moves writes nothing twice. */
export class TopicWriter {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #newProducers: Producers;
  readonly #producers = new Map<number, Producer>();
  readonly #origin: number;
  #maxBatchBytes: number;

  constructor(cluster: Cluster, offsets: Offsets, maxBatchBytes: number) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#origin = originOf(cluster.settings.topic);
    this.#newProducers = new Producers(cluster);
    this.#maxBatchBytes = maxBatchBytes;
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const records = entries.map((entry) => recordOf(entry, this.#origin));
    const appended: number[] = [];
    try {
      await this.#writeAll(partition, records, appended);
      return appended;
    } catch (error) {
      if (!(error instanceof MillraceError)) throw error;
      // Partitions that waited for the same thing are handed the same error, so each gets a copy.
      const copy = new MillraceError(error.code, '', { cause: error.cause });
      throw Object.assign(copy, { message: error.message, stack: error.stack, appended });
    }
  }

  /** Halves a batch that is refused, until the record to blame is alone and all before it are written. */
  async #writeAll(partition: number, records: readonly NewRecord[], offsets: number[]): Promise<void> {
    let maxBytes = this.#maxBatchBytes - BATCH_HEADER_BYTES;
    while (offsets.length < records.length) {
      let { bytes, count } = packRecords(records, offsets.length, maxBytes);
      // One that is too large for the budget goes alone, and the broker judges it.
      if (count === 0) ({ bytes, count } = packRecords(records.slice(offsets.length, offsets.length + 1), 0, Infinity));
      const outcome = await this.#write(partition, bytes, count);
      if (typeof outcome === 'number') {
        for (let index = 0; index < count; index++) offsets.push(outcome + index);
        this.#offsets.noteAppended(partition, outcome + count);
        continue;
      }
      if (count === 1) throw this.#neverTaken(bytes.length, outcome);
      maxBytes = Math.floor(bytes.length / 2);
      // The topic's limit is lower than it was at the start, or could not be read.
      if (outcome.isOversized) this.#maxBatchBytes = Math.min(this.#maxBatchBytes, maxBytes + BATCH_HEADER_BYTES);
    }
  }

  /** Gives the offset of the first record. */
  async #write(partition: number, records: Buffer, count: number): Promise<number | Refusal> {
    const cluster = this.#cluster;
    const { compression, timeoutMs } = cluster.settings;
    // After a failure the broker may or may not have counted the batch, so only success puts the producer back.
    const known = this.#producers.get(partition);
    this.#producers.delete(partition);

    let producer = known;
    let batch: Buffer | undefined;
    let sends = 0;
    const onSend = (): void => void sends++;
    try {
      return await cluster.retry(`write to partition ${partition} of`, timeoutMs, async () => {
        producer ??= await this.#newProducers.newFor(partition);
        batch ??= await sealBatch(records, count, producer, compression);
        const { appends } = cluster.leader(partition).broker;
        try {
          const { errorCode, baseOffset } = await appends.ask({ topic: cluster.topic, partition, batch, onSend });
          if (errorCode !== 0) throw brokerError(errorCode);
          producer.sequence += count;
          if (producer.sequence < MAX_SEQUENCE) this.#producers.set(partition, producer);
          return baseOffset;
        } catch (error) {
          if (sends === 0 || !isAnonymous(producer)) throw error;
          // The next append finds the leader, though this one must not follow it.
          await cluster.refresh().catch(() => {});
          throw Object.assign(lastingError(messageOf(error), error), { type: errorType(error) });
        }
      });
    } catch (error) {
      // An answer speaks only for its own send, and an earlier one may have been written.
      if (sends !== 1 || !(error instanceof Error)) throw error;
      const type = errorType(error.cause) ?? '';
      if (FORGOTTEN.includes(type) && known !== undefined) return this.#write(partition, records, count);
      if (OVERSIZED.includes(type) || type === INVALID) return { isOversized: type !== INVALID, cause: error.cause };
      throw error;
    }
  }

  #neverTaken(bytes: number, { isOversized, cause }: Refusal): MillraceError {
    const what = `The Kafka topic "${this.#cluster.topic.name}" refused a record`;
    return isOversized
      ? new MillraceError('TOO_LARGE', `${what} of ${bytes} bytes. Raise its max.message.bytes.`, { cause })
      : new MillraceError('INVALID_EVENT', `${what}: ${reasonOf(cause)}`, { cause });
  }
}
