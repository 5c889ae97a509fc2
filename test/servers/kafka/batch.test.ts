import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EntryReader } from '../../../providers/kafka/entry-reader.ts';
import { nameOf } from '../../../providers/kafka/foreign-keys.ts';
import { settingsOf } from '../../../providers/kafka/options.ts';
import { openBatch, sealBatch, splitBatches } from '../../../providers/kafka/protocol/batch.ts';
import { COMPRESSIONS, compressor } from '../../../providers/kafka/protocol/compression.ts';
import { packRecords } from '../../../providers/kafka/protocol/record.ts';
import { recordOf } from '../../../providers/kafka/record-format.ts';
import { entry } from '../../contracts/log.ts';

const reader = new EntryReader(settingsOf({ brokers: ['127.0.0.1:9092'], topic: 'events' }));
const seeded = { seed: 20_261_220, numRuns: 100 };

function batchOf(entries, compression = 'none') {
  const { bytes, count } = packRecords(entries.map(recordOf), 0, Number.POSITIVE_INFINITY);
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

test('a zstd frame that declares a huge size is refused before it is expanded', async () => {
  const zstd = await compressor('zstd');
  const frame = await zstd.compress(Buffer.alloc(100_000));
  frame.writeUInt32LE(2 ** 31, 5);
  expect(() => zstd.expand(frame)).toThrow('expands to more than');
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
