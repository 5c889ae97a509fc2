import type { LogEntry, LogPage } from '../ports/log.ts';
import { type Witness, witnessOf } from './witness.ts';

/** A partition's epoch and end when it was taken over from a reader that stored no epochs, as release 0.1.0 is. */
export type Upgrade = readonly [epoch: number, end: number];

/** Whether an entry stands where the log held another at the upgrade. No position without an epoch can have passed it. */
export function replacesLost({ epoch, offset }: LogEntry, upgrade: Upgrade | undefined): boolean {
  return upgrade !== undefined && epoch !== undefined && epoch > upgrade[0] && offset < upgrade[1];
}

/** What a lineage needs of its partition. */
export interface LineageOwner {
  endOfEpoch(epoch: number): Promise<number | undefined>;
  /** A new epoch has begun. Nothing that was known of the partition from `end` on can be relied on. */
  epochEnded(end: number): void;
  /** The offsets from `end` up to `reached` are gone, and may hold other entries by now. */
  cut(end: number, reached: number): void;
}

/** Follows one partition's epochs, and checks at each new one that all that was seen before is still there. */
export class Lineage {
  /** No entry that has been seen has a later one. */
  epoch: number | undefined;
  /** The newest entry that has been seen. */
  witness: Witness | undefined;
  /** Rises with each cut. A position from before one must not be stored with an epoch from after it. */
  cuts = 0;
  /** The furthest that the partition is known to have gone under `epoch`. */
  reached = 0;

  readonly #owner: LineageOwner;
  /** Every grain asks about its own epoch, and the answers hold until the next one begins. */
  readonly #ends = new Map<number, Promise<number | undefined>>();

  constructor(owner: LineageOwner) {
    this.#owner = owner;
  }

  /** Takes a reading: the partition had reached `end` under `epoch`. */
  async saw(end: number, epoch: number): Promise<void> {
    for (let before = this.epoch; before !== undefined && epoch > before; before = this.epoch) {
      const survives = await this.#owner.endOfEpoch(before);
      if (this.epoch !== before) continue;
      this.epoch = epoch;
      this.#ends.clear();
      if (survives !== undefined) this.#owner.epochEnded(survives);
      if (survives === undefined || survives >= this.reached) continue;
      const { reached } = this;
      this.cuts++;
      this.reached = survives;
      this.witness = undefined;
      this.#owner.cut(survives, reached);
    }
    this.epoch ??= epoch;
    if (epoch === this.epoch) this.reached = Math.max(this.reached, end);
  }

  keepWitness({ entries }: LogPage): void {
    const last = entries.at(-1);
    if (last !== undefined && last.offset > (this.witness?.[0] ?? -1)) this.witness = witnessOf(last);
  }

  /** Where what was read under `epoch` ends now, if the partition has moved on to a later one and can tell. */
  async survivingEnd(epoch: number | undefined): Promise<number | undefined> {
    if (epoch === undefined || epoch >= (this.epoch ?? epoch)) return undefined;
    let end = this.#ends.get(epoch);
    if (end === undefined) {
      end = this.#owner.endOfEpoch(epoch);
      this.#ends.set(epoch, end);
      end.catch(() => this.#ends.delete(epoch));
    }
    return end;
  }
}
