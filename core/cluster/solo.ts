import { MillraceError } from '../errors.ts';
import { checkJoin } from '../membership/table.ts';
import { aborted, allFinished, ignore, sleep } from '../waiting.ts';
import { Ownership } from './ownership.ts';

const LOOK_INTERVAL_MS = 100;
const SOLO_HEARTBEAT_MS = 1000;

/** A silo that runs alone owns everything. Fencing keeps that safe, and its heartbeat only keeps a second one out. */
export class Solo extends Ownership {
  #fence = 0;

  override get fence(): number {
    return this.#fence;
  }

  override async take(signal: AbortSignal | undefined, onLost: (error: MillraceError) => void): Promise<void> {
    const { store, channels } = this.services;
    this.createMembership({
      report: () => ({ version: 0, releasing: [], unreachable: [], activations: 0 }),
      adopted: ignore,
      heard: ignore,
      evicted: () =>
        onLost(new MillraceError('ALREADY_RUNNING', 'This silo was silent for too long, and another has taken over.')),
    });
    const { membership } = this;
    const self = this.describe();
    // A silo that left no word of stopping has to stay silent for a while before another takes its place.
    while (!store.exclusive) {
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
    await membership.join(self, store.exclusive === true);
    this.#fence = membership.table.version;
    if (!store.exclusive) this.startBeating(SOLO_HEARTBEAT_MS);
    await allFinished(channels.all.map((channel) => channel.explicit.load()));
  }

  override async begin(): Promise<void> {
    await allFinished(this.services.channels.allDurable.map((channel) => channel.acquireAll()));
  }

  override claim(): number {
    return this.#fence;
  }

  override looksAfter(): boolean {
    return true;
  }

  override shards(): number[] {
    return [...this.membership.table.shards.keys()];
  }
}
