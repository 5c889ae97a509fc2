import type { Ancestry } from '../grains/cycles.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Residency } from '../grains/residency.ts';
import type { Heartbeat } from '../membership/heartbeat.ts';
import type { Membership } from '../membership/membership.ts';
import type { Directory } from './directory.ts';
import type { PlacedTypes } from './node.ts';
import type { Shards } from './shards.ts';
import { grainHash } from './shards.ts';

/** A heartbeat lists at most this many grains. With more left to finish, the silo has not yet acted on the table. */
const MAX_LISTED = 20_000;
/** A grain whose timers always overlap is never without a running turn. */
const MAX_FINISHING_MS = 10_000;

export interface HandoverParts {
  readonly membership: Pick<Membership, 'fence'>;
  readonly heartbeat: Heartbeat;
  readonly shards: Shards;
  readonly directory: Directory;
  readonly types: PlacedTypes;
  readonly residency: Residency;
  readonly stopping: AbortSignal;
}

/** Lets go of the grains that have moved, once they have finished what is in their mailboxes. */
export class Handover {
  readonly #parts: HandoverParts;
  /** Grains that are finishing their mailboxes, with the fencing number under which they were last held. */
  readonly #grains = new Map<GrainHost, number>();
  /** Those of them whose overlapping turns are left to end before they are told to deactivate, and since when. */
  readonly #finishing = new Map<GrainHost, number>();
  #reported = { version: 0, releasing: [] as readonly number[] };
  #heldUnder = 0;

  constructor(parts: HandoverParts) {
    this.#parts = parts;
  }

  get busy(): boolean {
    return this.#grains.size > 0;
  }

  fenceOf(host: GrainHost): number | undefined {
    return this.#grains.get(host);
  }

  /** Names each grain and track that others must not touch yet, so that one slow turn holds up only its own grain. */
  report(tracks: Iterable<number>): { version: number; releasing: readonly number[] } {
    if (this.#grains.size <= MAX_LISTED) {
      const releasing = [...this.#grains.keys()].map((host) => grainHash(host.address));
      this.#reported = { version: this.#parts.membership.fence, releasing: [...releasing, ...tracks] };
    }
    return this.#reported;
  }

  /** The table has changed. */
  adopted(): void {
    const { residency, types, shards, directory, membership } = this.#parts;
    for (const host of residency.hosts()) {
      if (host.type.stateless || this.#grains.has(host)) continue;
      if (types.get(host.type.name)?.mode === 'directory' ? directory.mayStay(host) : shards.looksAfter(host.address))
        continue;
      this.#grains.set(host, this.#heldUnder);
      // Its deactivation would stand in the way of the calls that its running turns are waiting for.
      if (host.type.overlaps && host.running !== undefined) this.#finishing.set(host, performance.now());
      else this.#dismiss(host);
    }
    this.#heldUnder = membership.fence;
  }

  /** Deactivates the grains that were left to finish, and those that a call back has woken again. */
  review(): void {
    for (const host of this.#grains.keys()) {
      const since = this.#finishing.get(host);
      const done =
        since === undefined
          ? host.active && !host.busy
          : host.running === undefined || performance.now() - since > MAX_FINISHING_MS;
      if (done) this.#dismiss(host);
    }
    if (this.#finishing.size > 0) this.#parts.heartbeat.progressed();
  }

  /** Whether a grain that has moved should still take this call, since a turn that holds up the handover waits for it. */
  takesCallBack(host: GrainHost | undefined, ancestry: Ancestry | undefined): boolean {
    if (ancestry === undefined || host?.running === undefined || !this.#grains.has(host)) return false;
    const waiting = new Set(ancestry.map(([, turn]) => turn));
    const holdsUp = (each: GrainHost): boolean => each.turns.some(({ id }) => id !== undefined && waiting.has(id));
    return holdsUp(host) || (host.type.overlaps && [...this.#finishing.keys()].some(holdsUp));
  }

  released(host: GrainHost): void {
    this.#finishing.delete(host);
    if (this.#grains.delete(host)) this.#parts.heartbeat.progressed();
  }

  /** The silo has been evicted, so nothing is finished or stored: others may be at it already. */
  abandon(): void {
    this.#grains.clear();
    this.#finishing.clear();
  }

  #dismiss(host: GrainHost): void {
    const { residency, stopping } = this.#parts;
    this.#finishing.delete(host);
    residency.dismiss(host, stopping.aborted ? 'shutdown' : 'moved');
  }
}
