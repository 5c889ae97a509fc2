// Compare-and-swap of many records in one round trip.
//
// MongoDB says which statements failed, but not which matched nothing. So each is an upsert whose insert cannot
// succeed unless the write is meant to create the record, and every miss comes back as an error with its index.
import type { Document } from 'mongodb';
import { uniqueId } from '../../core/hashing.ts';
import type { RecordWrite } from '../../core/ports/store.ts';
import { allFinished } from '../../core/waiting.ts';
import { type Connection, DUPLICATE_KEY } from './connection.ts';
import { FORMAT } from './format.ts';

const IMMUTABLE_FIELD = 66;
const COMMAND_WRITES = 1000;
const COMMAND_BYTES = 8 * 2 ** 20;

function change({ version, fence, value, due }: RecordWrite, writeId: string): Document {
  if (value === undefined) {
    // A delete statement could not report its miss, so a record becomes a tombstone, which the server removes later.
    return {
      $set: { format: FORMAT, version: 0, fence: 0, writeId },
      $unset: { value: 1, shard: 1, dueAt: 1 },
      $currentDate: { deletedAt: true },
    };
  }
  const $set = { format: FORMAT, version: version + 1, fence, writeId, value };
  if (due === undefined) return { $set, $unset: { deletedAt: 1, shard: 1, dueAt: 1 } };
  return { $set: { ...$set, shard: due.shard, dueAt: due.at }, $unset: { deletedAt: 1 } };
}

/** A resend also matches the record that its first sending left, and writes the same again. */
function statement(write: RecordWrite, writeId: string, resend: boolean): Document {
  const { key: _id, version, fence } = write;
  const u = change(write, writeId);
  if (version === 0) {
    // A resend must leave a tombstone alone: it may be that of the record which the first sending created.
    return { q: resend ? { _id, writeId } : { _id, version }, u, upsert: true };
  }
  // No insert may contradict the filter's _id, so a stale writer cannot bring back a record that is gone.
  u.$setOnInsert = { _id: null };
  const expected = { version, fence: { $lte: fence } };
  return { q: resend ? { _id, $or: [expected, { writeId }] } : { _id, ...expected }, u, upsert: true };
}

async function send(connection: Connection, collection: string, writes: readonly RecordWrite[]): Promise<boolean[]> {
  const writeId = uniqueId();
  const { writeErrors = [], resent } = await connection.write((resend) => ({
    update: collection,
    updates: writes.map((write) => statement(write, writeId, resend)),
    ordered: false,
  }));
  const applied = writes.map(() => true);
  for (const { index, code, errmsg } of writeErrors) {
    if (code !== DUPLICATE_KEY && code !== IMMUTABLE_FIELD) throw new Error(errmsg);
    if (resent) throw new Error('a write was interrupted and another has changed the record, so its fate is unknown');
    applied[index] = false;
  }
  return applied;
}

function split(writes: readonly RecordWrite[]): RecordWrite[][] {
  const commands: RecordWrite[][] = [];
  let bytes = 0;
  for (const write of writes) {
    const last = commands.at(-1);
    const weight = write.value?.length ?? 0;
    if (last === undefined || last.length === COMMAND_WRITES || bytes + weight > COMMAND_BYTES) {
      commands.push([write]);
      bytes = weight;
    } else {
      last.push(write);
      bytes += weight;
    }
  }
  return commands;
}

export async function writeRecords(
  connection: Connection,
  collection: string,
  writes: readonly RecordWrite[],
): Promise<boolean[]> {
  // A caller that hears of a failure reads its records again, so no part may still be on its way by then.
  return (await allFinished(split(writes).map((part) => send(connection, collection, part)))).flat();
}
