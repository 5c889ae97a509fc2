// A restored log must not give out again the offsets that it gave out after its backup, and nothing in the backup says
// how many those were. So a restore goes by the clock: it moves each partition's end to an offset that rises with the
// time, faster than a partition can be appended to. Each restore so lands beyond all that came of any earlier one.
import { randomInt } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import type { Change, Database } from './database.ts';
import { GAPPED_LOG_FORMAT, numberAt, pastPrefix, Space } from './layout.ts';
import { Partition } from './partition.ts';
import { BLOCK_ENTRIES, firstOffsetAfterGap } from './stream-index.ts';

const EPOCH = Date.UTC(2025, 0, 1);
const OFFSETS_PER_MS = 2048;
const MAX_OFFSET = 2 ** 51;
const MAX_WAIT_MS = 1000;
/** Without a clock to go by, a jump is of a random number of these. */
const BLIND_STRIDE = 2 ** 28;
const BLIND_STRIDES = 2 ** 18;

const offsetNow = (): number => (Math.floor(Date.now()) - EPOCH) * OFFSETS_PER_MS;

/** An offset of `lowest` or more, at the start of a block. */
async function landingOffset(lowest: number): Promise<number> {
  // A backup that was taken just after a restore is a moment ahead of the clock.
  const earlyMs = (lowest - offsetNow()) / OFFSETS_PER_MS;
  if (earlyMs > 0 && earlyMs < MAX_WAIT_MS) await setTimeout(earlyMs + 2);
  const offset = offsetNow();
  if (offset >= lowest && offset < MAX_OFFSET) return offset;
  return lowest - (lowest % BLOCK_ENTRIES) + BLIND_STRIDE * randomInt(1, BLIND_STRIDES);
}

/** Makes the next offset jump in every partition of every log. Nobody else may have the database open. */
export async function jumpOffsets(database: Database): Promise<void> {
  const logs = Buffer.from(Space.log);
  const changes: Change[] = [];
  const partitions: Partition[] = [];
  for (const key of [...database.keys(logs, pastPrefix(logs))]) {
    const stored = database.get(key, GAPPED_LOG_FORMAT) as Buffer;
    const value = Buffer.concat([Buffer.of(GAPPED_LOG_FORMAT), stored.subarray(1)]);
    changes.push({ key, stamp: database.stampOf(stored), value });
    for (let partition = 0; partition < numberAt(stored, 1); partition++)
      partitions.push(new Partition(database, { log: numberAt(stored, 0), partition }));
  }
  if (changes.length === 0) return;
  const offset = await landingOffset(firstOffsetAfterGap(partitions.reduce((high, { end }) => Math.max(high, end), 0)));
  const applied = await database.commit(changes.concat(partitions.map((partition) => partition.planJump(offset))));
  if (applied.includes(false)) throw new Error('Another process is writing there.');
}
