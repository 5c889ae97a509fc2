import { ancestryOf, stemsFrom } from './cycles.ts';
import type { GrainHost } from './host.ts';
import { type Arrival, Arrivals, Hold } from './interleaving.ts';
import { currentIdentity, keepTracking } from './turn-identity.ts';
import { type Access, Work } from './work.ts';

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

/** The running turns of a grain that has opted out of running one at a time, and which waiting one may join them. */
export class Overlap {
  readonly #host: GrainHost;
  /** In no order: the last takes the place of one that ends. */
  readonly #readers: Work[] = [];
  readonly #writers: Work[] = [];
  readonly #places = new Map<Work, number>();
  readonly #running = new Map<Access, number>();
  #passing: Record<'interleave' | 'peek', Arrivals<Work>> | undefined;
  #arrivals = 0;
  /** Waiting work that stems from a running turn, which may be waiting for it. */
  #callsBack: Set<Work> | undefined;
  #hold: Hold | undefined;

  constructor(host: GrainHost) {
    this.#host = host;
    keepTracking();
  }

  /** Oldest first. */
  get turns(): Work[] {
    return [...this.#places.keys()];
  }

  /** The turn that the calling code belongs to. */
  get current(): Work | undefined {
    const turn = currentIdentity();
    return turn instanceof Work && turn.host === this.#host ? turn : undefined;
  }

  allows(work: Work): boolean {
    const beside = BESIDE[work.access];
    for (const access of this.#running.keys()) if (!beside.includes(access)) return false;
    return true;
  }

  arrived(work: Work): void {
    const { access } = work;
    if (access === 'interleave' || access === 'peek') {
      this.#passing ??= { interleave: new Arrivals(), peek: new Arrivals() };
      this.#passing[access].prune();
      this.#passing[access].add({ work, number: ++this.#arrivals });
    }
    if (!stemsFrom(work, this.#host)) return;
    this.#callsBack ??= new Set();
    this.#callsBack.add(work);
  }

  /** The waiting work that can start beside the running turns, given the one at the front of the mailbox. */
  choose(first: Work): Work | undefined {
    if (this.allows(first)) return first;
    const writer = this.#passer('interleave', first);
    const reader = this.#passer('peek', first);
    const earlier = writer === undefined || (reader !== undefined && reader.number < writer.number) ? reader : writer;
    return earlier?.work ?? this.#callBack();
  }

  /** Whether it may pass what is waiting ahead of it, because a running turn is waiting for it. */
  letsThrough(work: Work): boolean {
    const host = this.#host;
    return this.allows(work) && (ancestryOf(work.parent) ?? []).some((ancestor) => host.isRunning(ancestor));
  }

  start(work: Work): void {
    const group = work.readsOnly ? this.#readers : this.#writers;
    if (!work.readsOnly) group.findLast((other) => work.shareChangesWith(other));
    this.#places.set(work, group.push(work) - 1);
    this.#running.set(work.access, (this.#running.get(work.access) ?? 0) + 1);
    this.#callsBack?.delete(work);
    if (this.#hold?.work === work) this.#hold = undefined;
  }

  /** Gives one of the turns that are still running. */
  finish(work: Work): Work | undefined {
    const left = (this.#running.get(work.access) ?? 1) - 1;
    if (left === 0) this.#running.delete(work.access);
    else this.#running.set(work.access, left);
    const group = work.readsOnly ? this.#readers : this.#writers;
    const [place, last] = [this.#places.get(work) as number, group.pop() as Work];
    if (last !== work) {
      group[place] = last;
      this.#places.set(last, place);
    }
    this.#places.delete(work);
    if (work.interleaves) this.#passing?.[work.readsOnly ? 'peek' : 'interleave'].prune();
    if (this.#places.size === 0) this.#callsBack = this.#hold = undefined;
    return this.#writers[0] ?? this.#readers[0];
  }

  #passer(access: 'interleave' | 'peek', first: Work): Arrival<Work> | undefined {
    const arrival = this.#passing?.[access].oldest();
    if (arrival === undefined || !this.allows(arrival.work)) return undefined;
    const beside = BESIDE[first.access];
    if (beside.includes(access)) return arrival;
    // While the first has to wait for another kind of turn anyway, passing it costs it nothing.
    for (const running of this.#running.keys()) {
      if (!beside.includes(running) && running !== 'interleave' && running !== 'peek') return arrival;
    }
    if (this.#hold?.work !== first) this.#hold = new Hold(first, this.#host.type.callTimeoutMs / 2);
    return this.#hold.keeps(arrival, this.#arrivals) ? undefined : arrival;
  }

  #callBack(): Work | undefined {
    if (this.#callsBack === undefined) return undefined;
    if (this.#running.has('lifecycle') || this.#running.has('sealed') || this.#running.has('alone')) return undefined;
    for (const work of this.#callsBack) {
      if (work.stage !== 'waiting' || !stemsFrom(work, this.#host)) this.#callsBack.delete(work);
      else if (this.letsThrough(work)) return work;
    }
    return undefined;
  }
}
