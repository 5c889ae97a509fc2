import { isDeepStrictEqual } from 'node:util';
import type { Records } from '../storage/records.ts';
import { coalesce } from '../waiting.ts';
import type { Track } from './track.ts';

/** Marks share their checkpoint's record, so that both change at once. Past this size, the checkpoint waits instead. */
const MAX_MARK_CHARACTERS = 1_000_000;
const MARK_OVERHEAD = 12;

/** Where a track resumes: at `offset`, except for the lanes that are marked as lagging from an earlier one. */
export interface Checkpoint {
  readonly offset: number;
  readonly marks: readonly (readonly [lane: string, offset: number])[];
}

/** It passes an event once each subscriber has finished with it, or has a mark. A lane that waits for the store has none. */
function checkpointOf(track: Track): Checkpoint {
  let offset = track.position;
  let room = MAX_MARK_CHARACTERS;
  const marks: [string, number][] = [];
  for (const lane of track.lanes.values()) {
    const resumeAt = lane.resumeAt ?? offset;
    // A halted track marks every lane, so that a restart repeats nothing for those that had finished.
    if (room > 0 && (track.halted || lane.lagFrom !== undefined || lane.consumer.slow)) {
      marks.push([lane.key, resumeAt]);
      room -= lane.key.length + MARK_OVERHEAD;
    } else {
      offset = Math.min(offset, resumeAt);
    }
  }
  return { offset, marks: marks.filter((mark) => mark[1] < offset) };
}

export function lowestOffset({ offset, marks }: Checkpoint = { offset: 0, marks: [] }): number {
  return marks.reduce((lowest, mark) => Math.min(lowest, mark[1]), offset);
}

/** Keeps one track's checkpoint in the store. */
export class Checkpointer {
  readonly track: Track;
  /** Stores the checkpoint as it is now, unless it is unchanged. */
  readonly save: () => Promise<void> = coalesce(() => this.#save());
  readonly #records: Records;
  readonly #key: string;
  readonly #fence: number;
  #saved: Checkpoint | undefined;
  /** A write that failed may have landed all the same. */
  #inDoubt = false;
  #afterNextSave: (() => Promise<void>)[] = [];

  constructor(records: Records, key: string, fence: number, track: Track, saved: Checkpoint | undefined) {
    this.track = track;
    this.#records = records;
    this.#key = key;
    this.#fence = fence;
    this.#saved = saved;
  }

  /** Every subscriber is done with all before this, as far as the store knows. */
  get doneTo(): number {
    return lowestOffset(this.#saved);
  }

  /** Runs `action` once a stored checkpoint accounts for the lanes that the track has now, and again if it fails. */
  afterNextSave(action: () => Promise<void>): void {
    this.#afterNextSave.push(action);
  }

  async #save(): Promise<void> {
    const checkpoint = checkpointOf(this.track);
    const actions = this.#afterNextSave.splice(0);
    try {
      // Only a write that succeeds shows that the track is still this silo's, which the actions rely on.
      if (this.#inDoubt || actions.length > 0 || !isDeepStrictEqual(checkpoint, this.#saved)) {
        this.#inDoubt = true;
        await this.#records.update<Checkpoint>(this.#key, () => checkpoint, this.#fence);
        this.#saved = checkpoint;
        this.#inDoubt = false;
      }
      await Promise.all(actions.map((action) => action()));
    } catch (error) {
      this.#afterNextSave = actions.concat(this.#afterNextSave);
      throw error;
    }
  }
}
