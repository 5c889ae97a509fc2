import { hasCode } from '../errors.ts';
import type { Partition } from '../log/partition.ts';
import type { Starts } from '../log/positions.ts';
import { startIn } from '../log/positions.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import type { ImplicitRouter } from './implicit.ts';

/** An implicit subscription's one record, which fixes where it begins in all partitions at once. */
export interface Declaration {
  readonly type: string;
  readonly namespace: string;
  readonly name: string;
  readonly starts: Starts;
  /** The partitions that could not be reached then, and the time from which they are read, or 0 for their start. */
  readonly unreached?: readonly [partitions: readonly number[], from: number];
}

/** Where a subscription that is new begins. */
export interface FirstStart {
  readonly from: 'earliest' | 'latest' | Date;
  /** An offset that comes before `from`, such as that of a consumer group which is being taken over. */
  offsetIn?: ((partition: number) => Promise<number | undefined>) | undefined;
}

/** Gives an implicit subscription's record, and settles it if no silo has seen the subscription before. */
export async function declare(
  records: Records,
  provider: string,
  router: ImplicitRouter,
  partitions: readonly Partition[],
  { from, offsetIn }: FirstStart,
): Promise<Declaration> {
  const key = recordKeys.implicit(provider, router.id);
  const stored = await records.get<Declaration>(key);
  if (stored !== undefined) return stored;
  const time = from === 'earliest' ? 0 : from === 'latest' ? Date.now() : from.getTime();
  const missed: number[] = [];
  const startOf = async (partition: Partition): Promise<Starts> => {
    const given = await offsetIn?.(partition.number);
    try {
      if (given !== undefined || from instanceof Date)
        return [[partition.number, given ?? (await partition.offsetAt(time))]];
      return [[partition.number, (await partition.bounds())[from === 'earliest' ? 'start' : 'end']]];
    } catch (error) {
      if (!hasCode(error, 'LOG_UNAVAILABLE') || missed.push(partition.number) === partitions.length) throw error;
      return [];
    }
  };
  const starts = (await Promise.all(partitions.map(startOf))).flat();
  const { type, namespace, name } = router;
  const declaration = { type, namespace, name, starts };
  return records.create<Declaration>(
    key,
    missed.length > 0 ? { ...declaration, unreached: [missed, time] } : declaration,
  );
}

/** A partition that was added since is read from its very first offset, so that retention cannot pass it unnoticed. */
export async function firstOffsetOf({ starts, unreached }: Declaration, partition: Partition): Promise<number> {
  const start = startIn(starts, partition.number);
  if (start !== undefined || !unreached?.[0].includes(partition.number)) return start ?? 0;
  return unreached[1] === 0 ? (await partition.bounds()).start : partition.offsetAt(unreached[1]);
}
