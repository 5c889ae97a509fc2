import fc from 'fast-check';
import { compressFrameSync } from 'lz4-napi';
import { expect, test } from 'vitest';
import { driver } from '../../../providers/kafka/client/driver.ts';
import { EntryReader } from '../../../providers/kafka/entry-reader.ts';
import { nameOf } from '../../../providers/kafka/foreign-keys.ts';
import { settingsOf } from '../../../providers/kafka/options.ts';
import { PageBuilder } from '../../../providers/kafka/page-builder.ts';
import { openBatch, sealBatch, splitBatches } from '../../../providers/kafka/protocol/batch.ts';
import { COMPRESSIONS, compressor } from '../../../providers/kafka/protocol/compression.ts';
import { lz4Size } from '../../../providers/kafka/protocol/expansion.ts';
import { packRecords } from '../../../providers/kafka/protocol/record.ts';
import { recordOf } from '../../../providers/kafka/record-format.ts';
import { entry } from '../../contracts/log.ts';

const reader = new EntryReader(settingsOf({ brokers: ['127.0.0.1:9092'], topic: 'events' }));
const seeded = { seed: 20_261_220, numRuns: 100 };

function batchOf(entries, compression = 'none') {
  const { bytes, count } = packRecords(
    entries.map((each) => recordOf(each, 0)),
    0,
    Number.POSITIVE_INFINITY,
  );
  return sealBatch(bytes, count, { id: 1n, epoch: 0, sequence: 0 }, compression);
}

test('entries come back from a batch as they went in, under every compression', async () => {
  const text = fc.string({ unit: 'binary', minLength: 1, maxLength: 100, size: 'max' });
  const payload = fc.nat(20_000).map((length) => Buffer.alloc(length, 'abc'));
  const entries = fc.array(fc.record({ namespace: text, key: text, id: text, floor: fc.maxSafeNat(), payload }), {
    minLength: 1,
  });
  const property = fc.asyncProperty(entries, fc.constantFrom(...COMPRESSIONS), async (written, compression) => {
    const records = await openBatch(
      await batchOf(
        written.map((fields) => ({ kind: 'item', ...fields })),
        compression,
      ),
    );
    for (const [offset, { payload, ...fields }] of written.entries()) {
      records.nextRecord();
      const read = reader.read(records);
      expect(read).toMatchObject({ ...fields, offset, fault: undefined });
      expect(payload.equals(read.payload)).toBe(true);
    }
    expect(records.nextRecord()).toBe(false);
  });
  await fc.assert(property, seeded);
});

test('a fetch that is cut anywhere gives only its whole batches', async () => {
  const batch = await batchOf([entry('k', 'one')]);
  const bytes = Buffer.concat([batch, batch]);
  for (let length = 0; length <= bytes.length; length++) {
    expect(splitBatches({ bytes: bytes.subarray(0, length), aborted: [] })).toHaveLength(
      Math.floor(length / batch.length),
    );
  }
});

test('a batch that was damaged on its way is refused', async () => {
  const batch = await batchOf([entry('k', 'one')]);
  batch[batch.length - 1] ^= 1;
  await expect(openBatch(batch)).rejects.toMatchObject({ code: 'CORRUPT_DATA' });
});

test('a zstd frame or snappy block that declares a huge size is refused before it is expanded', async () => {
  const [zstd, snappy] = [await compressor('zstd'), await compressor('snappy')];
  const frame = await zstd.compress(Buffer.alloc(100_000));
  frame.writeUInt32LE(2 ** 31, 5);
  expect(() => zstd.expand(frame)).toThrow('expands to more than');
  expect(() => snappy.expand(Buffer.of(0xff, 0xff, 0xff, 0xff, 0x0f, 0))).toThrow('expands to more than');
});

test('the size of lz4 frames is known exactly, and too large a one is refused before it is expanded', async () => {
  const pieces = fc.array(fc.tuple(fc.uint8Array({ minLength: 1, maxLength: 300, size: 'max' }), fc.nat(70_000)));
  const property = fc.property(pieces, fc.boolean(), fc.boolean(), (fills, contentChecksum, blockChecksums) => {
    const bytes = Buffer.concat([...fills.map(([fill, length]) => Buffer.alloc(length, fill)), Buffer.of(1)]);
    const frame = compressFrameSync(bytes, { contentChecksum, blockChecksums });
    expect(lz4Size(Buffer.concat([frame, frame]))).toBe(2 * bytes.length);
  });
  fc.assert(property, seeded);

  // Its match points nowhere, which the library would be the one to notice.
  const block = Buffer.concat([Buffer.of(0x0f, 0, 0), Buffer.alloc(600_000, 255), Buffer.of(0)]);
  const header = Buffer.concat([compressFrameSync(Buffer.of(1)).subarray(0, 7), Buffer.alloc(4)]);
  header.writeUInt32LE(block.length, 7);
  const lz4 = await compressor('lz4');
  expect(() => lz4.expand(Buffer.concat([header, block, Buffer.alloc(4)]))).toThrow('expands to more than');
});

/** Every page of one batch. */
async function pagesOf(bytes) {
  const [batch] = splitBatches({ bytes, aborted: [] });
  const pages = [];
  for (let from = 0; from < batch.end; from = pages.at(-1).next) {
    const builder = new PageBuilder(reader, from, 0);
    await builder.add(batch);
    pages.push(builder.page);
  }
  return pages;
}

test.each([
  [40_000, 1, [16_384, 16_384, 7232]],
  [20, 2 ** 20, [8, 8, 4]],
])('a batch of %d records of %d bytes is read in bounded pages, each record once', async (count, size, lengths) => {
  const pages = await pagesOf(await batchOf(Array(count).fill(entry('k', 'x'.repeat(size))), 'lz4'));
  expect(pages.map((page) => page.entries.length)).toEqual(lengths);
  expect(pages.flatMap((page) => page.entries).every(({ offset }, n) => offset === n)).toBe(true);
});

test('a record is too large only if compression hid its size from the broker', async () => {
  const entries = [entry('a'), entry('b', 'x'.repeat(5e6)), entry('c')];
  const outcomes = async (compression) =>
    (await pagesOf(await batchOf(entries, compression)))[0].entries.map(({ key, fault }) => fault ?? key);
  expect(await outcomes('none')).toEqual(['a', 'b', 'c']);
  expect(await outcomes('lz4')).toEqual(['a', expect.stringContaining('the limit is 4194304'), 'c']);
});

test('a batch with any bytes changed under a good checksum gives usable entries, and is passed', async () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
  const property = fc.asyncProperty(edits, fc.constantFrom(...COMPRESSIONS), async (changes, compression) => {
    const batch = await batchOf(Array(3).fill(entry('k', 'abc'.repeat(20))), compression);
    // From the timestamps on. The broker itself gives the offsets.
    for (const [at, byte] of changes) batch[27 + (at % (batch.length - 27))] = byte;
    batch.writeUInt32BE(driver().crc32c(batch.subarray(21)), 17);
    const [{ entries, next }] = await pagesOf(batch);
    expect(next).toBe(3);
    for (const { offset, timestamp } of entries) expect([offset < 3, +new Date(timestamp)]).toEqual([true, timestamp]);
  });
  await fc.assert(property, { ...seeded, numRuns: 1000 });
});

test('no two record keys give the same stream key', () => {
  const nameFor = (bytes) => nameOf(bytes, { start: 0, length: bytes.length });
  const property = fc.property(fc.uint8Array({ minLength: 1 }), (key) => {
    const name = nameFor(Buffer.from(key));
    const restored = name.startsWith('bytes:') ? Buffer.from(name.slice(6), 'hex') : Buffer.from(name);
    expect([name.isWellFormed(), restored]).toEqual([true, Buffer.from(key)]);
    // Text that spells out another key's name is a different key.
    expect(nameFor(Buffer.from(name)) === name).toBe(Buffer.from(name).equals(key));
  });
  fc.assert(property, seeded);
});
