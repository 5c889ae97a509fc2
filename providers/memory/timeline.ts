// Timestamps of a local log, under a clock that may be set wrong and set right again.
//
// A partition's timestamps rise, except at a step, where the clock was found far behind the last of them. Nobody can
// tell then which side of the step is wrong. Later the clock says: stamps that still lie in its future were.
import { firstIndex } from './sorted-set.ts';

/** A clock that is set by no more than this is taken to drift, and timestamps do not follow it back. */
export const DRIFT_MS = 60_000;
const MAX_STEPS = 256;

export interface Step {
  /** Of the first entry with the lower timestamp. */
  readonly offset: number;
  readonly before: number;
  readonly after: number;
}

/** One partition, as far as time goes. */
export interface Timeline {
  readonly start: number;
  readonly end: number;
  readonly lastTimestamp: number;
  /** In the order of their offsets. */
  readonly steps: readonly Step[];
  /** The timestamp of the first entry at or after an offset, and `Infinity` if there is none. */
  timeAt(offset: number): number;
}

export const isFuture = (timestamp: number, now: number): boolean => timestamp > now + DRIFT_MS;

/** The timestamp of an append, and the partition's new steps if it makes one. */
export function nextStamp(timeline: Timeline, now: number): { timestamp: number; steps?: Step[] } {
  const { start, end, lastTimestamp } = timeline;
  if (!isFuture(lastTimestamp, now)) return { timestamp: Math.max(lastTimestamp, now) };
  const steps = [
    ...timeline.steps.filter(({ offset }) => offset > start),
    { offset: end, before: lastTimestamp, after: now },
  ];
  return { timestamp: now, steps: steps.slice(-MAX_STEPS) };
}

/** The first offset at or after a time. Entries that are stamped in the future count as of the step after them. */
export function offsetAtTime(timeline: Timeline, timestamp: number, now: number): number {
  const steps = timeline.steps.filter(({ offset }) => offset > timeline.start);
  let from = timeline.start;
  for (const [index, { offset, before }] of [...steps, { offset: timeline.end, before: 0 }].entries()) {
    const corrected = isFuture(before, now) && steps.slice(index).find(({ after }) => !isFuture(after, now));
    // Whoever asks for a time in the future does not go by this clock.
    if (!corrected || corrected.after > timestamp || isFuture(timestamp, now)) {
      const start = from;
      const found = start + firstIndex(offset - start, (place) => timeline.timeAt(start + place) >= timestamp);
      if (found < offset) return found;
    }
    from = offset;
  }
  return timeline.end;
}
