// Release 0.1.0 stored no routes. If an implicit subscription's `key` function changed with the upgrade, or came or went,
// the marks in its checkpoints name grains that would get nothing. That has to be told from the log and the cursors.
import type { Partition } from '../log/partition.ts';
import type { LogEntry } from '../ports/log.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import type { Checkpoint } from './checkpoint.ts';

/** How far before its mark an event is looked for, for a grain that has stored no cursor. */
const MAX_LOOK_BACK = 100_000;

type Mark = Checkpoint['marks'][number];

export interface Witnesses {
  readonly partition: Pick<Partition, 'bounds' | 'scan'>;
  readonly router: Pick<ImplicitRouter, 'covers' | 'keyOf'>;
  /** A grain's stored cursor in the partition, or 0. */
  cursorOf(grain: string): Promise<number>;
}

/**
 * A mark is at its grain's next event, or else where a lagging grain had read to. In that case the grain has had an
 * event before, and the one at the mark is accounted for by its own grain.
 */
export async function seemsRemapped(witnesses: Witnesses, { offset: end, marks }: Checkpoint): Promise<boolean> {
  const { partition, router, cursorOf } = witnesses;
  if (marks.length === 0) return false;
  const { start } = await partition.bounds();
  const entryAt = entryReader(partition, end);
  const marked = new Map(marks);
  const cursors: Mark[] = [];
  const withoutCursor: Mark[] = [];
  for (const [lane, offset] of inOrder(marks)) {
    if (lane === '' || offset < start) continue;
    const grain = grainOf(router, await entryAt(offset));
    if (grain === lane) continue;
    const cursor = await cursorOf(lane);
    if (cursor === 0) {
      withoutCursor.push([lane, offset]);
      continue;
    }
    if (cursor > start) cursors.push([lane, cursor]);
    if (grain && (marked.get(grain) ?? end) > offset && (await cursorOf(grain)) <= offset) return true;
  }
  for (const [lane, cursor] of inOrder(cursors)) {
    const counted = await entryAt(cursor - 1);
    if (counted !== undefined && grainOf(router, counted) !== lane) return true;
  }
  return !(await eachHadAnEvent(witnesses, withoutCursor, start));
}

const inOrder = (marks: readonly Mark[]): Mark[] => marks.toSorted((left, right) => left[1] - right[1]);

/** Gives nothing for an entry that is not the subscription's, and an empty key for one that no grain can take. */
function grainOf(router: Witnesses['router'], entry: LogEntry | undefined): string | undefined {
  if (entry === undefined || !router.covers(entry.namespace)) return undefined;
  try {
    return entry.key === '' ? '' : router.keyOf(entry);
  } catch {
    return '';
  }
}

/** Offsets that are near each other share a read. */
function entryReader(partition: Witnesses['partition'], end: number): (at: number) => Promise<LogEntry | undefined> {
  let page: readonly LogEntry[] = [];
  return async (at) => {
    if (at < (page[0]?.offset ?? 0) || at > (page.at(-1)?.offset ?? -1))
      page = (await partition.scan(at, end).next()).value ?? [];
    return page.find(({ offset }) => offset === at);
  };
}

/** A handler that changes nothing stores no cursor, so only the log can speak for its grain. `marks` are in order. */
async function eachHadAnEvent(
  { partition, router }: Witnesses,
  marks: readonly Mark[],
  start: number,
): Promise<boolean> {
  const [first, last] = [marks[0], marks.at(-1)];
  if (first === undefined || last === undefined) return true;
  const unseen = new Map(marks);
  for await (const page of partition.scan(Math.max(start, first[1] - MAX_LOOK_BACK), last[1])) {
    for (const entry of page) {
      const grain = grainOf(router, entry) ?? '';
      if (entry.offset < (unseen.get(grain) ?? 0)) unseen.delete(grain);
    }
    if (unseen.size === 0) return true;
  }
  return false;
}
