import type { Channels } from '../delivery/channels.ts';
import { MillraceError } from '../errors.ts';
import type { SweptShards } from '../grains/due-sweeper.ts';
import type { Lease } from '../grains/grain-storage.ts';
import type { GrainOwnership } from '../grains/residency.ts';
import { Heartbeat } from '../membership/heartbeat.ts';
import type { Membership, Report } from '../membership/membership.ts';
import { checkJoin } from '../membership/table.ts';
import { aborted, allFinished, ignore, sleep } from '../waiting.ts';
import type { Node, PlacedTypes } from './node.ts';
import { describeMember, loadSubscriptions } from './node.ts';

const LOOK_INTERVAL_MS = 100;
const SOLO_HEARTBEAT_MS = 1000;

/** What the kernel needs to know of a silo that owns everything. */
export function soleOwnership(membership: Membership): GrainOwnership & Lease & SweptShards {
  let fence = 0;
  return {
    claim() {
      // One that is evicted while it stops runs on, and the table that it then follows is its successor's.
      if (membership.joined) fence = membership.fence;
      return fence;
    },
    released: ignore,
    awaitsLease: () => false,
    shardOf: (key) => membership.shardOf(key),
    shards: () => [...membership.table.shards.keys()],
    sweeps: () => true,
    isHosted: (type) => membership.isHosted(type),
  };
}

/** A silo that runs alone owns everything. Fencing keeps that safe, and its heartbeat only keeps a second one out. */
export class Solo implements Node {
  readonly #membership: Membership;
  readonly #heartbeat: Heartbeat;
  readonly #types: PlacedTypes;
  readonly #channels: Channels;
  readonly #exclusive: boolean;
  #onLost: (error: MillraceError) => void = ignore;

  /** An `exclusive` store keeps a second silo out by itself. */
  constructor(membership: Membership, types: PlacedTypes, channels: Channels, exclusive: boolean) {
    this.#membership = membership;
    this.#heartbeat = new Heartbeat(membership);
    this.#types = types;
    this.#channels = channels;
    this.#exclusive = exclusive;
  }

  async take(signal: AbortSignal | undefined, onLost: (error: MillraceError) => void): Promise<void> {
    const membership = this.#membership;
    const self = describeMember(this.#types, this.#channels);
    this.#onLost = onLost;
    // A silo that left no word of stopping has to stay silent for a while before another takes its place.
    while (!this.#exclusive) {
      await membership.round();
      const { members } = membership.table;
      if (members.length === 0) break;
      checkJoin(
        members.filter(({ id }) => membership.watch.hasBeaten(id)),
        self,
      );
      if (signal?.aborted) throw aborted(signal);
      await sleep(LOOK_INTERVAL_MS);
    }
    await membership.join(self, this.#exclusive);
    if (!this.#exclusive) this.#heartbeat.start(SOLO_HEARTBEAT_MS);
    await loadSubscriptions(this.#channels);
  }

  async begin(): Promise<void> {
    await allFinished(this.#channels.allDurable.map((channel) => channel.acquireAll()));
  }

  release(): Promise<void> {
    this.#heartbeat.stop();
    return this.#membership.leave();
  }

  close(): void {
    this.#heartbeat.close();
  }

  report(): Report {
    return { version: 0, releasing: [], unreachable: [], activations: 0 };
  }

  adopted(): void {}

  heard(): void {}

  evicted(): void {
    this.#onLost(
      new MillraceError('ALREADY_RUNNING', 'This silo was silent for too long, and another has taken over.'),
    );
  }
}
