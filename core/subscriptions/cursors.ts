import type { GrainRecord, Section } from '../grains/grain-record.ts';
import { replacesLost } from '../history/lineage.ts';
import type { Envelope } from '../log/envelope.ts';
import type { LogIdentity } from '../log/log-identity.ts';

/**
 * Subscription id, partition and next offset, three at a time: most grains have one, and a Map is large. A log's epoch
 * is a further three: the id, `-1 - partition`, and the epoch with the offset that it goes with.
 */
type Cursors = (string | number | readonly [epoch: number, next: number])[];

/** Cursors move in place, outside any draft: a move alone causes no write, and any later write carries it. */
export const CURSORS: Section<Cursors> = { name: 'cursors', field: 3, empty: [] };

function indexOf(cursors: Cursors, subscription: string, partition: number): number {
  for (let index = 0; index < cursors.length; index += 3) {
    if (cursors[index] === subscription && cursors[index + 1] === partition) return index + 2;
  }
  return -1;
}

function put(record: GrainRecord, subscription: string, partition: number, value: Cursors[number]): void {
  const cursors = record.get(CURSORS);
  const index = indexOf(cursors, subscription, partition);
  if (cursors === CURSORS.empty) record.set(CURSORS, [subscription, partition, value]);
  else if (index < 0) cursors.push(subscription, partition, value);
  else cursors[index] = value;
}

/** The grain has counted every event of the subscription that lies before this offset. */
export function cursorOf(record: GrainRecord, subscription: string, partition: number): number {
  const cursors = record.get(CURSORS);
  const index = indexOf(cursors, subscription, partition);
  return index < 0 ? 0 : (cursors[index] as number);
}

/** The epoch of the last event that the grain counted, if its log has epochs. */
export function cursorEpochOf(record: GrainRecord, subscription: string, partition: number): number | undefined {
  const cursors = record.get(CURSORS);
  const index = indexOf(cursors, subscription, -1 - partition);
  const [epoch, next] = index < 0 ? [] : (cursors[index] as [number, number]);
  // Release 0.1.0 moves a cursor and leaves its epoch behind.
  return next === cursorOf(record, subscription, partition) ? epoch : undefined;
}

/** A later epoch comes before a higher offset, since a log that has lost its tail gives the offsets out again. */
export function hasCounted(
  record: GrainRecord,
  subscription: string,
  { entry, origin }: Envelope,
  log: Pick<LogIdentity, 'upgradeOf'>,
): boolean {
  const { offset, epoch } = entry;
  const counted = epoch === undefined ? undefined : cursorEpochOf(record, subscription, origin.partition);
  if (epoch !== undefined && counted !== undefined && epoch !== counted) return epoch < counted;
  if (offset >= cursorOf(record, subscription, origin.partition)) return false;
  return counted !== undefined || !replacesLost(entry, log.upgradeOf(origin.partition));
}

/** The grain has counted all up to this event. */
export function moveCursor(record: GrainRecord, subscription: string, { entry, origin }: Envelope): void {
  put(record, subscription, origin.partition, entry.offset + 1);
  if (entry.epoch !== undefined) put(record, subscription, -1 - origin.partition, [entry.epoch, entry.offset + 1]);
}

export function dropCursors(record: GrainRecord, subscription: string): void {
  record.set(
    CURSORS,
    record.get(CURSORS).filter((_, index, all) => all[index - (index % 3)] !== subscription),
  );
}
