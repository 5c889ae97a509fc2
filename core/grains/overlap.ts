import { AsyncLocalStorage } from 'node:async_hooks';
import { ancestryOf } from './cycles.ts';
import type { GrainHost } from './host.ts';
import type { Access, Work } from './work.ts';

/** What each kind of turn may run beside. It is symmetric, and an event's turn never meets one that can write. */
const BESIDE: Readonly<Record<Access, readonly Access[]>> = {
  lifecycle: [],
  sealed: ['peek'],
  alone: ['interleave', 'peek'],
  shared: ['shared', 'read', 'interleave', 'peek'],
  read: ['shared', 'read', 'interleave', 'peek'],
  interleave: ['alone', 'shared', 'read', 'interleave', 'peek'],
  peek: ['sealed', 'alone', 'shared', 'read', 'interleave', 'peek'],
};

// It slows every promise in the process once it is used, so only a grain whose turns can overlap ever runs under it.
const currentTurn = new AsyncLocalStorage<Work>();

/** The running turns of a grain that has opted out of running one at a time. */
export class Overlap {
  readonly turns = new Set<Work>();
  readonly #running = new Map<Access, number>();

  /** The turn that the calling code belongs to. */
  current(host: GrainHost): Work | undefined {
    const turn = currentTurn.getStore();
    return turn?.host === host ? turn : undefined;
  }

  allows(work: Work): boolean {
    const beside = BESIDE[work.access];
    for (const access of this.#running.keys()) if (!beside.includes(access)) return false;
    return true;
  }

  /** Whether a running turn may be waiting for a call that could run beside it. */
  get mayBeCalledBack(): boolean {
    if (this.#running.has('lifecycle') || this.#running.has('sealed') || this.#running.has('alone')) return false;
    for (const turn of this.turns) if (turn.waits !== undefined) return true;
    return false;
  }

  /** Whether it may pass what is waiting ahead of it: it always interleaves, or a running turn is waiting for it. */
  letsThrough(work: Work): boolean {
    if (!this.allows(work)) return false;
    if (work.interleaves) return true;
    const ancestry = ancestryOf(work.parent) ?? [];
    return ancestry.length > 0 && [...this.turns].some((turn) => ancestry.some(([, id]) => id === turn.id));
  }

  start(work: Work, host: GrainHost): void {
    if (!work.readsOnly) {
      for (const other of this.turns) if (!other.readsOnly && work.shareChangesWith(other)) break;
    }
    this.turns.add(work);
    this.#running.set(work.access, (this.#running.get(work.access) ?? 0) + 1);
    currentTurn.run(work, () => work.start(host));
  }

  /** Gives one of the turns that are still running. */
  finish(work: Work): Work | undefined {
    const left = (this.#running.get(work.access) ?? 1) - 1;
    if (left === 0) this.#running.delete(work.access);
    else this.#running.set(work.access, left);
    this.turns.delete(work);
    return this.turns.values().next().value;
  }
}
