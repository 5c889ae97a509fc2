import { hasCode } from '../errors.ts';
import { hashKey } from '../hashing.ts';
import type { Log, LogBounds, LogEntry } from '../ports/log.ts';

/** One entry as it was seen. If another stands at its offset later, the log has lost its tail and grown again. */
export type Witness = readonly [offset: number, timestamp: number, hash: number];

export function witnessOf({ offset, timestamp, namespace, key, payload }: LogEntry): Witness {
  return [offset, timestamp, hashKey(`${namespace} ${key} ${payload.length}`)];
}

/** How far a partition has been read, with all that can show whether the log still agrees. */
export interface Reached {
  readonly offset: number;
  /** No entry before `offset` had a later one. */
  readonly epoch?: number | undefined;
  readonly witness?: Witness | undefined;
}

type Source = Pick<Log, 'bounds' | 'read' | 'offsetAt' | 'endOfEpoch'>;

/**
 * The first offset that no longer holds what was read there, as nearly as can be told. It gives nothing if the log
 * agrees, or if its epochs say exactly where it was cut, since readers then carry on by themselves.
 */
export async function unexplainedLoss(log: Source, partition: number, reached: Reached): Promise<number | undefined> {
  const bounds = await log.bounds(partition);
  const { offset, epoch, witness } = reached;
  const witnessLost = witness !== undefined && (await isGone(log, partition, bounds, witness));
  if (!witnessLost && offset <= bounds.end) return undefined;
  const newEpoch = epoch !== undefined && (bounds.epoch ?? epoch) > epoch;
  if (newEpoch && (await log.endOfEpoch?.(partition, epoch)) !== undefined) return undefined;
  // What has been appended since the loss is later than anything that was seen before it.
  return witnessLost ? Math.min(bounds.end, witness[0], await log.offsetAt(partition, witness[1] + 1)) : bounds.end;
}

/** An entry that retention or compaction has dropped shows nothing. */
async function isGone(log: Source, partition: number, { start, end }: LogBounds, witness: Witness): Promise<boolean> {
  const [offset, timestamp, hash] = witness;
  if (offset >= end || offset < start) return offset >= end;
  const page = await log.read(partition, { from: offset, limit: 1 }).catch((error: unknown) => {
    if (!hasCode(error, 'OFFSET_OUT_OF_RANGE')) throw error;
  });
  const entry = page?.entries[0];
  if (entry?.offset !== offset) return false;
  // Only the time counts for an entry that names no stream, or names another since a deploy changed how keys are read.
  return entry.timestamp !== timestamp || (!entry.foreign && witnessOf(entry)[2] !== hash);
}
