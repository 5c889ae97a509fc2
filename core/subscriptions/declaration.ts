import type { Partition } from '../delivery/partition.ts';
import { recordKeys } from '../storage/layout.ts';
import type { DurableChannel } from '../streams/durable-channel.ts';
import type { ImplicitRouter } from './implicit.ts';
import type { Starts } from './subscription.ts';

/** An implicit subscription's one record, which fixes where it begins in all partitions at once. */
interface Declaration {
  readonly type: string;
  readonly namespace: string;
  readonly name: string;
  readonly starts: Starts;
}

/** Gives where an implicit subscription begins, and settles that if no silo has seen it before. */
export async function declare(
  channel: DurableChannel,
  router: ImplicitRouter,
  partitions: readonly Partition[],
): Promise<Starts> {
  const { records } = channel.services;
  const key = recordKeys.implicit(channel.name, router.id);
  const stored = await records.get<Declaration>(key);
  if (stored !== undefined) return stored.starts;
  const from = router.from ?? channel.provider.from ?? 'earliest';
  const offsetIn = async (partition: Partition): Promise<number> =>
    from instanceof Date
      ? partition.offsetAt(from.getTime())
      : (await partition.bounds())[from === 'earliest' ? 'start' : 'end'];
  const starts = await Promise.all(
    partitions.map(async (partition) => [partition.number, await offsetIn(partition)] as const),
  );
  const { type, namespace, name } = router;
  return (await records.create<Declaration>(key, { type, namespace, name, starts })).starts;
}
