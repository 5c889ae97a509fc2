import { MillraceError, quote } from '../errors.ts';
import type { GrainRecord } from '../grains/grain-record.ts';
import type { Ledger } from '../grains/ledger.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Partition } from '../log/partition.ts';
import { cursorEpochOf, cursorOf, moveCursor } from '../subscriptions/cursors.ts';
import { isSubscribed } from '../subscriptions/record-sections.ts';
import type { GrainSubscriber } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { ignore } from '../waiting.ts';
import type { ConsumerParts } from './consumer-parts.ts';
import type { Lane } from './lane.ts';
import { letterFor } from './letter.ts';

/** A lane's way to its grain. */
export interface Delivery {
  readonly parts: ConsumerParts;
  readonly lane: Lane;
  readonly subscriber: GrainSubscriber;
  readonly grain: GrainAddress;
}

/**
 * A record that does not want an event is believed, unless it is missing altogether or has counted more than the log is
 * known to hold. Then this gives what has to be done first.
 */
export function doubtAbout(
  delivery: Delivery,
  { record, blank }: Ledger,
  event: Envelope,
): (() => Promise<void>) | undefined {
  const { subscriber, parts } = delivery;
  if (blank && !isSubscribed(record, subscriber)) return () => fileOrphan(delivery, event);
  const partition = parts.log.partitions[event.origin.partition];
  const cursor = cursorOf(record, subscriber.id, event.origin.partition);
  if (partition === undefined || cursor <= partition.appender.knownEnd) return undefined;
  if (cursorEpochOf(record, subscriber.id, partition.number) !== undefined) return undefined;
  // A cursor from before the upgrade that an election has left beyond the end is explained by the log's epochs.
  const [epoch, end = 0] = parts.log.identity.upgradeOf(partition.number) ?? [];
  if (cursor <= end && epoch !== partition.lineage.epoch) return undefined;
  return () => checkCursor(delivery, partition, cursor, event);
}

/** Moves the grain's cursor past the event. No checkpoint need have got as far as this grain, so only it may know of a loss. */
export function countUpTo({ subscriber: { id }, parts }: Delivery, record: GrainRecord, event: Envelope): void {
  const { partition } = event.origin;
  const before = event.entry.epoch === undefined ? undefined : cursorEpochOf(record, id, partition);
  if (before !== undefined && before !== event.entry.epoch)
    parts.log.surviving([[partition, cursorOf(record, id, partition)]], [[partition, before]]).catch(ignore);
  moveCursor(record, id, event);
}

/** The letter does not go through the grain's record, which would then no longer be seen to be missing. */
async function fileOrphan({ parts, lane, subscriber, grain }: Delivery, event: Envelope): Promise<void> {
  const message = `The record of ${grain.type} ${quote(grain.key)}, which holds this subscription, is in none of this silo's stores for it. Has its store been changed or removed?`;
  const orphan = event.withFault(new MillraceError('NOT_FOUND', message));
  await parts.letters.file(letterFor(parts.log.name, subscriber, grain.key, orphan, undefined));
  if (lane.events[0]?.entry.offset !== event.entry.offset) return;
  lane.take(1);
  lane.confirm(1);
}

async function checkCursor(
  { parts, grain }: Delivery,
  partition: Partition,
  cursor: number,
  { entry }: Envelope,
): Promise<void> {
  const { end } = await partition.bounds();
  if (cursor <= end) return;
  const { identity } = parts.log;
  // Nothing shows where the loss began, so all that this grain would have skipped is taken for new.
  await identity.foundShort(partition.number, Math.min(end, entry.offset));
  const reason = `${grain.type} ${quote(grain.key)} has counted more of partition ${partition.number} than it holds`;
  partition.giveUp(identity.refusal(reason));
  throw partition.failure;
}
