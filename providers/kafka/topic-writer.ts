import { MillraceError } from '../../core/errors.ts';
import type { NewEntry } from '../../core/ports/log.ts';
import type { Cluster } from './client/cluster.ts';
import { brokerError, errorType } from './client/driver.ts';
import type { Offsets } from './offsets.ts';
import { BATCH_HEADER_BYTES, type Producer, sealBatch } from './protocol/batch.ts';
import { PRODUCE } from './protocol/produce.ts';
import { packRecords } from './protocol/record.ts';
import { recordOf } from './record-format.ts';

/** Sequence numbers have 31 bits. A new producer starts again from 0. */
const MAX_SEQUENCE = 2 ** 30;

/** The broker has forgotten the producer, as it does after a day of silence or when retention takes its records. */
const FORGOTTEN = ['UNKNOWN_PRODUCER_ID', 'OUT_OF_ORDER_SEQUENCE_NUMBER', 'INVALID_PRODUCER_EPOCH'];
const OVERSIZED = ['MESSAGE_TOO_LARGE', 'RECORD_LIST_TOO_LARGE'];

const causeType = (error: unknown): string => (error instanceof Error && errorType(error.cause)) || '';

/** Appends as an idempotent producer, so that following a leader that moves writes nothing twice. */
export class TopicWriter {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #producers = new Map<number, Producer>();
  #maxBatchBytes: number;

  constructor(cluster: Cluster, offsets: Offsets, maxBatchBytes: number) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#maxBatchBytes = maxBatchBytes;
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const records = entries.map(recordOf);
    const offsets: number[] = [];
    let maxBytes = this.#maxBatchBytes - BATCH_HEADER_BYTES;
    while (offsets.length < records.length) {
      let { bytes, count } = packRecords(records, offsets.length, maxBytes);
      // One that is too large for the budget goes alone, and the broker judges it.
      if (count === 0) ({ bytes, count } = packRecords(records.slice(offsets.length, offsets.length + 1), 0, Infinity));
      try {
        const baseOffset = await this.#write(partition, bytes, count);
        for (let index = 0; index < count; index++) offsets.push(baseOffset + index);
        this.#offsets.noteAppended(partition, baseOffset + count);
      } catch (error) {
        if (!OVERSIZED.includes(causeType(error))) throw error;
        if (count === 1) throw this.#tooLarge(bytes.length, error);
        // The topic's limit is lower than it was at the start, or could not be read.
        maxBytes = Math.floor(bytes.length / 2);
        this.#maxBatchBytes = Math.min(this.#maxBatchBytes, maxBytes + BATCH_HEADER_BYTES);
      }
    }
    return offsets;
  }

  async #write(partition: number, records: Buffer, count: number): Promise<number> {
    const { compression, timeoutMs } = this.#cluster.settings;
    // After a failure the broker may or may not have counted the batch, so only success puts the producer back.
    const known = this.#producers.get(partition);
    this.#producers.delete(partition);

    let producer = known;
    let batch: Buffer | undefined;
    let sends = 0;
    try {
      return await this.#cluster.retry('write to', timeoutMs, async () => {
        producer ??= await this.#newProducer();
        batch ??= await sealBatch(records, count, producer, compression);
        const request = { topic: this.#cluster.topic, partition, batch, timeoutMs };
        const pool = this.#cluster.pool(this.#cluster.leader(partition), 'append');
        const { errorCode, baseOffset } = await pool.use((connection) => {
          sends++;
          return connection.send(PRODUCE, request);
        });
        if (errorCode !== 0) throw brokerError(errorCode);
        producer.sequence += count;
        if (producer.sequence < MAX_SEQUENCE) this.#producers.set(partition, producer);
        return baseOffset;
      });
    } catch (error) {
      const wasNotWritten = sends === 1 && FORGOTTEN.includes(causeType(error));
      if (wasNotWritten && known !== undefined) return this.#write(partition, records, count);
      throw error;
    }
  }

  async #newProducer(): Promise<Producer> {
    const { producerId, producerEpoch } = await this.#cluster.anyBroker(({ broker }) =>
      broker.initProducerId({ transactionalId: null, transactionTimeout: 0 }),
    );
    return { id: BigInt(producerId), epoch: producerEpoch, sequence: 0 };
  }

  #tooLarge(bytes: number, cause: unknown): MillraceError {
    const what = `The Kafka topic "${this.#cluster.topic.name}" refused a record of ${bytes} bytes`;
    return new MillraceError('TOO_LARGE', `${what}. Raise its max.message.bytes.`, { cause });
  }
}
