import { isDeepStrictEqual } from 'node:util';
import type { Reached } from '../history/witness.ts';
import type { Records } from '../storage/records.ts';
import type { KeyRoutes } from '../subscriptions/key-routes.ts';
import { coalesce, ignore } from '../waiting.ts';
import type { Evidence, Suspects } from './suspects.ts';
import type { Track } from './track.ts';

/** Marks share their checkpoint's record, so that both change at once. Past this size, the checkpoint waits instead. */
const MAX_MARK_CHARACTERS = 1_000_000;
const MARK_OVERHEAD = 12;

/** Where a track resumes: at `offset`, except for the lanes that are marked as lagging from an earlier one. */
export interface Checkpoint extends Reached, Evidence {
  readonly marks: readonly (readonly [lane: string, offset: number])[];
  /** Set while a silo reads the track. If it is still set when the track is taken up, that silo has died. */
  readonly open?: boolean | undefined;
  /** No reader had dealt anything from here on when the track was last closed or taken up. */
  readonly dealtTo?: number | undefined;
  /** Whether the track stores its routes. Release 0.1.0 left it out. */
  readonly routed?: boolean | undefined;
  /** How often a track that stores routes has been taken up, which puts its readers' routes in order. */
  readonly readers?: number | undefined;
}

/** It passes an event once each subscriber has finished with it, or has a mark. A lane that waits for the store has none. */
function positionOf(track: Track): Pick<Checkpoint, 'offset' | 'marks'> {
  let offset = track.position;
  let room = MAX_MARK_CHARACTERS;
  const marks: [string, number][] = [];
  for (const lane of track.lanes.values()) {
    const resumeAt = lane.resumeAt ?? offset;
    // A halted track marks every lane, so that a restart repeats nothing for those that had finished.
    if (room > 0 && (track.halted || lane.lagging || lane.consumer.slow)) {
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

/** Where a checkpoint is stored, and what was there when its track was taken up. */
export interface CheckpointSlot {
  readonly records: Records;
  readonly key: string;
  readonly fence: number;
  readonly saved: Checkpoint;
}

/** Keeps one track's checkpoint in the store. */
export class Checkpointer {
  readonly track: Track;
  /** Stores the checkpoint as it is now, unless it is unchanged. */
  readonly save: () => Promise<void> = coalesce(() => this.#save());

  readonly #slot: CheckpointSlot;
  readonly #suspects: Suspects;
  readonly #routes: KeyRoutes | undefined;
  readonly #cuts: number;
  #saved: Checkpoint;
  /** A write that failed may have landed all the same. */
  #inDoubt = false;
  #afterNextSave: (() => Promise<void>)[] = [];

  constructor(slot: CheckpointSlot, track: Track, suspects: Suspects, routes: KeyRoutes | undefined) {
    this.track = track;
    this.#slot = slot;
    this.#suspects = suspects;
    this.#routes = routes;
    this.#saved = slot.saved;
    this.#cuts = track.partition.lineage.cuts;
  }

  /** Every subscriber is done with all before this, as far as the store knows. */
  get doneTo(): number {
    return lowestOffset(this.#saved);
  }

  /** Runs `action` once a stored checkpoint accounts for the lanes that the track has now, and again if it fails. */
  afterNextSave(action: () => Promise<void>): void {
    this.#afterNextSave.push(action);
  }

  #current(): Checkpoint {
    const { track } = this;
    const { halted, lanes, position } = track;
    const { lineage } = track.partition;
    const { dealtTo = 0, routed, readers, witness: earlier } = this.#slot.saved;
    const { offset, marks } = positionOf(track);
    const witness = (lineage.witness?.[0] ?? -1) >= (earlier?.[0] ?? -1) ? lineage.witness : earlier;
    const resumeAt = (lane: string | null): number =>
      lane === null ? offset : (lanes.get(lane)?.resumeAt ?? position);
    return {
      offset,
      marks,
      dealtTo: halted ? Math.max(dealtTo, position) : dealtTo,
      routed,
      ...(readers !== undefined && { readers }),
      ...(!halted && { open: true }),
      ...(lineage.epoch !== undefined && { epoch: lineage.epoch }),
      ...(witness !== undefined && { witness }),
      ...this.#suspects.evidence(resumeAt, halted),
    };
  }

  async #save(): Promise<void> {
    // The track's positions are from before a cut of the log, which its next reader has to find for itself.
    if (this.#cuts !== this.track.partition.lineage.cuts) return;
    const { records, key, fence } = this.#slot;
    const checkpoint = this.#current();
    const actions = this.#afterNextSave.splice(0);
    try {
      // Only a write that succeeds shows that the track is still this silo's, which the actions rely on.
      if (this.#inDoubt || actions.length > 0 || !isDeepStrictEqual(checkpoint, this.#saved)) {
        this.#inDoubt = true;
        await records.update<Checkpoint>(key, () => checkpoint, fence);
        this.#saved = checkpoint;
        this.#inDoubt = false;
        await this.#routes?.passed(this.doneTo).catch(ignore);
      }
      await Promise.all(actions.map((action) => action()));
    } catch (error) {
      this.#afterNextSave = actions.concat(this.#afterNextSave);
      throw error;
    }
  }
}
