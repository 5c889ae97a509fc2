// Pure decisions about who is alive. Each silo measures with its own monotonic clock, so clocks need not agree.
import type { Table } from './table.ts';

export const HEARTBEAT_MS = 400;
/** A member whose heartbeat stands still for this long is evicted. */
const SILENCE_MS = 2500;
/** A member acts for this long after it began a heartbeat that got through, which is less than anyone waits for it. */
export const LEASE_MS = 2100;

/** A member's heartbeat record. */
export interface Beat {
  readonly count: number;
  /** The table that it has acted on: it takes no new work that this version gives to others. */
  readonly version: number;
  /** Hashes of the grains and tracks that it has lost and is still finishing with. */
  readonly releasing: readonly number[];
  /** The members that it has been unable to talk to for a while. */
  readonly unreachable: readonly string[];
  readonly activations: number;
  /** Set by whoever evicts it, so that its next heartbeat fails instead of renewing its lease. */
  readonly condemned?: boolean;
}

export type Beats = ReadonlyMap<string, Beat | undefined>;

interface Sighting {
  readonly count: number | undefined;
  readonly since: number;
  readonly moved: boolean;
}

/** Watches heartbeats for silence. */
export class Watch {
  #sightings = new Map<string, Sighting>();
  #lastFinish = Number.NEGATIVE_INFINITY;

  /** Takes what a look that ran from `startedAt` to `finishedAt` found, and gives the members that are silent. */
  observe(beats: Beats, startedAt: number, finishedAt: number): string[] {
    // After an outage of the store, or a pause of our own, the others get their full time again.
    const interrupted = finishedAt - this.#lastFinish > LEASE_MS;
    const before = this.#sightings;
    this.#lastFinish = finishedAt;
    this.#sightings = new Map();
    const silent: string[] = [];
    for (const [id, beat] of beats) {
      const last = before.get(id);
      const still = last !== undefined && last.count === beat?.count;
      const sighting =
        still && !interrupted ? last : { count: beat?.count, since: finishedAt, moved: last !== undefined && !still };
      this.#sightings.set(id, sighting);
      if (beat?.condemned || startedAt - sighting.since >= SILENCE_MS) silent.push(id);
    }
    return silent;
  }

  /** Its heartbeat has been seen to move. */
  hasBeaten(id: string): boolean {
    return this.#sightings.get(id)?.moved === true;
  }
}

/**
 * If living members cannot reach each other, the one that must stand down: that with the most broken links, then that
 * with the most complaints against it, then the youngest.
 */
export function oddOneOut(table: Table, beats: Beats): string | undefined {
  const ids = table.members.filter(({ leaving }) => !leaving).map(({ id }) => id);
  const complains = (from: string, to: string): boolean => beats.get(from)?.unreachable.includes(to) === true;
  let worst: string | undefined;
  let most = 1;
  for (const id of ids) {
    const broken = ids.filter((other) => complains(id, other) || complains(other, id)).length;
    const score = broken + ids.filter((other) => complains(other, id)).length / ids.length;
    if (score >= most) [worst, most] = [id, score];
  }
  return worst;
}
