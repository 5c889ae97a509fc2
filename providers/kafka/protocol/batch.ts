// Kafka's record batch: a fixed header, then records that may be compressed.
import { MillraceError } from '../../../core/errors.ts';
import { driver } from '../client/driver.ts';
import { COMPRESSIONS, type Compression, compressor } from './compression.ts';
import type { Fetched } from './fetch.ts';
import { RecordCursor, validTime } from './record.ts';
import { readInt64 } from './wire.ts';

/** Where each field of the header starts. */
const AT = {
  baseOffset: 0,
  length: 8,
  leaderEpoch: 12,
  magic: 16,
  crc: 17,
  attributes: 21,
  lastOffsetDelta: 23,
  baseTimestamp: 27,
  maxTimestamp: 35,
  producerId: 43,
  producerEpoch: 51,
  baseSequence: 53,
  count: 57,
};
export const BATCH_HEADER_BYTES = 61;

/** The most that librdkafka can be told to put in a batch. */
const MAX_RECORDS = 1_000_000;

const MAGIC = 2;
const CODEC_BITS = 0x07;
const APPEND_TIME_BIT = 0x08;
const TRANSACTIONAL_BIT = 0x10;
const CONTROL_BIT = 0x20;

export interface Batch {
  /** The offset after the batch. It stays as it was when compaction takes records out. */
  readonly end: number;
  /** The leader's epoch when it took the batch. Older formats have none. */
  readonly epoch?: number;
  /** Absent when there is nothing to deliver: a transaction's marker, aborted records, or none at all. */
  readonly bytes: Buffer | undefined;
}

/** The whole batches of a fetch. Only their headers are read, so that the rest can wait until it is wanted. */
export function splitBatches({ bytes, aborted }: Pick<Fetched, 'bytes' | 'aborted'>): Batch[] {
  const upcoming = aborted.toSorted((left, right) => right.firstOffset - left.firstOffset);
  const aborting = new Set<bigint>();
  const batches: Batch[] = [];
  for (let at = 0; at + AT.leaderEpoch <= bytes.length; ) {
    const size = AT.leaderEpoch + bytes.readUInt32BE(at + AT.length);
    if (at + size > bytes.length) break;
    const batch = bytes.subarray(at, at + size);
    at += size;
    if (batch[AT.magic] !== MAGIC) {
      // In older formats the first field is the last offset.
      batches.push({ end: readInt64(batch, AT.baseOffset) + 1, bytes: batch });
      continue;
    }
    const end = readInt64(batch, AT.baseOffset) + batch.readInt32BE(AT.lastOffsetDelta) + 1;
    const attributes = batch.readInt16BE(AT.attributes);
    let hidden = (attributes & CONTROL_BIT) !== 0 || batch.readInt32BE(AT.count) === 0;
    if (attributes & TRANSACTIONAL_BIT) {
      for (let next = upcoming.at(-1); next !== undefined && next.firstOffset < end; next = upcoming.at(-1)) {
        aborting.add(next.producerId);
        upcoming.pop();
      }
      const producerId = batch.readBigInt64BE(AT.producerId);
      // A producer has one transaction at a time, so its next marker ends the aborted one.
      if (attributes & CONTROL_BIT) aborting.delete(producerId);
      else hidden ||= aborting.has(producerId);
    }
    batches.push({ end, epoch: batch.readInt32BE(AT.leaderEpoch), bytes: hidden ? undefined : batch });
  }
  return batches;
}

/** Rejects with a `MillraceError` if trying again may help, and with a plain one if the batch can never be read. */
export async function openBatch(batch: Buffer): Promise<RecordCursor> {
  if (batch[AT.magic] !== MAGIC) throw new Error('it is in a format from before Kafka 0.11');
  const baseOffset = readInt64(batch, AT.baseOffset);
  if (driver().crc32c(batch.subarray(AT.attributes)) !== batch.readUInt32BE(AT.crc)) {
    throw new MillraceError('CORRUPT_DATA', `The Kafka record batch at offset ${baseOffset} fails its checksum.`);
  }
  const attributes = batch.readInt16BE(AT.attributes);
  const compression = COMPRESSIONS[attributes & CODEC_BITS];
  if (compression === undefined) throw new Error('its compression is unknown');
  const count = batch.readInt32BE(AT.count);
  if (count > MAX_RECORDS) throw new Error(`it has ${count} records, and the limit is ${MAX_RECORDS}`);
  const body = batch.subarray(BATCH_HEADER_BYTES);
  const stamped = (attributes & APPEND_TIME_BIT) !== 0;
  return new RecordCursor(compression === 'none' ? body : await (await compressor(compression)).expand(body), {
    count,
    storedBytes: batch.length,
    baseOffset,
    baseTimestamp: readInt64(batch, stamped ? AT.maxTimestamp : AT.baseTimestamp),
    stamped,
  });
}

/** The time of a batch's latest record, or 0 in older formats. */
export const timeOfBatch = (batch: Buffer): number =>
  batch[AT.magic] === MAGIC ? validTime(readInt64(batch, AT.maxTimestamp)) : 0;

/** A broker takes each sequence number of a producer once, which makes it safe to send a batch again. */
export interface Producer {
  readonly id: bigint;
  readonly epoch: number;
  sequence: number;
}

export async function sealBatch(
  records: Buffer,
  count: number,
  producer: Producer,
  compression: Compression,
): Promise<Buffer> {
  const packed = await (await compressor(compression)).compress(records);
  // Sizes are budgeted before compression, which can make random bytes longer.
  const shrank = packed.length < records.length;
  const batch = Buffer.concat([Buffer.alloc(BATCH_HEADER_BYTES), shrank ? packed : records]);
  const now = BigInt(Date.now());
  batch.writeInt32BE(batch.length - AT.leaderEpoch, AT.length);
  batch.writeInt32BE(-1, AT.leaderEpoch);
  batch.writeInt8(MAGIC, AT.magic);
  batch.writeInt16BE(shrank ? COMPRESSIONS.indexOf(compression) : 0, AT.attributes);
  batch.writeInt32BE(count - 1, AT.lastOffsetDelta);
  batch.writeBigInt64BE(now, AT.baseTimestamp);
  batch.writeBigInt64BE(now, AT.maxTimestamp);
  batch.writeBigInt64BE(producer.id, AT.producerId);
  batch.writeInt16BE(producer.epoch, AT.producerEpoch);
  batch.writeInt32BE(producer.sequence, AT.baseSequence);
  batch.writeInt32BE(count, AT.count);
  batch.writeUInt32BE(driver().crc32c(batch.subarray(AT.attributes)), AT.crc);
  return batch;
}
