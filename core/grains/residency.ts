import type { Clock } from '../ports/clock.ts';
import type { Awaitable } from '../waiting.ts';
import { ignore } from '../waiting.ts';
import type { DeactivationReason } from './activation.ts';
import type { GrainType, HostResidency } from './grain-type.ts';
import type { GrainHost } from './host.ts';

const ROTATION_MS = 500;
const MAX_SWEEP_INTERVAL_MS = 30_000;

/** Says whether a grain may be on this silo at all. */
export interface GrainOwnership {
  /** The fencing number under which it may be loaded here. It throws if the grain is elsewhere. */
  claim(host: GrainHost): Awaitable<number>;
  /** It has left this silo's memory. */
  released(host: GrainHost): void;
}

/** Decides which grains stay in memory: it collects the idle ones, and keeps their number under the cap. */
export class Residency implements HostResidency {
  readonly #ownership: GrainOwnership;
  readonly #types: ReadonlyMap<string, GrainType>;
  readonly #cap: number;
  /** Those that wait for a place, oldest first, from `#nextWaiting` on. Some may have been let in out of turn. */
  #waiting: GrainHost[] = [];
  #nextWaiting = 0;
  #waitingCount = 0;
  #held = 0;
  #leaving = 0;
  /** The last search found every grain busy, so the next one to rest is the one to go. */
  #allBusy = false;
  #rotation: NodeJS.Timeout | undefined;
  #hand: Iterator<GrainHost> | undefined;
  readonly #clock: Clock;
  #stopSweeping: () => void = ignore;

  constructor(types: ReadonlyMap<string, GrainType>, cap: number, clock: Clock, ownership: GrainOwnership) {
    this.#ownership = ownership;
    this.#clock = clock;
    this.#types = types;
    this.#cap = cap;
  }

  get count(): number {
    return this.#held;
  }

  start(): void {
    const intervalMs = Math.min(...[...this.#types.values()].map((type) => type.idleMs / 4), MAX_SWEEP_INTERVAL_MS);
    this.#stopSweeping = this.#clock.after(Math.ceil(intervalMs), () => {
      this.#collectIdle();
      this.start();
    });
  }

  stop(): void {
    this.#stopSweeping();
    clearTimeout(this.#rotation);
  }

  *hosts(): Generator<GrainHost> {
    for (const type of this.#types.values()) yield* type.hosts.values();
  }

  claim(host: GrainHost): Awaitable<number> {
    return this.#ownership.claim(host);
  }

  /** Whether the grain may load now. If not, it is resumed when it may. `urgent` lets it in over the cap. */
  admit(host: GrainHost, urgent: boolean): boolean {
    if (host.place === 'held' || host.place === 'leaving') return true;
    const room = urgent || (this.#held < this.#cap && this.#waitingCount === 0);
    if (room) {
      this.#move(host, 'held');
    } else if (host.place === 'none') {
      this.#move(host, 'waiting');
      this.#waiting.push(host);
    }
    this.#makeRoom();
    return room;
  }

  retire(host: GrainHost, reason: DeactivationReason): void {
    if (host.place === 'held') this.dismiss(host, reason);
  }

  /** Has the grain deactivate after all that is in its mailbox now, even if it was on its way out before that came. */
  dismiss(host: GrainHost, reason: DeactivationReason): void {
    if (host.place === 'held') this.#move(host, 'leaving');
    host.deactivate(reason);
  }

  /** Whether a loaded grain may be activated. One that was on its way out goes behind those who wait for a place. */
  mayActivate(host: GrainHost, urgent: boolean): boolean {
    if (host.place === 'leaving') {
      this.#move(host, 'none');
      this.#admitWaiting();
    }
    return this.admit(host, urgent);
  }

  /** An active grain has nothing to do. */
  rested(host: GrainHost): void {
    if (!this.#allBusy || host.type.perSilo) return;
    if (this.#shortfall() > 0) this.retire(host, 'capacity');
    else this.#allBusy = false;
  }

  /** A grain has neither an activation nor anything to do. */
  release(host: GrainHost): void {
    // One whose outbox has stalled keeps trying, until its place is wanted.
    if (host.place === 'held' && host.ledger?.record.outbox !== undefined) {
      this.rested(host);
      return;
    }
    host.ledger?.leave();
    if (host.type.hosts.get(host.slot) === host) host.type.hosts.delete(host.slot);
    this.#ownership.released(host);
    this.#move(host, 'none');
    this.#admitWaiting();
  }

  #admitWaiting(): void {
    while (this.#held < this.#cap && this.#nextWaiting < this.#waiting.length) {
      const next = this.#waiting[this.#nextWaiting++] as GrainHost;
      if (next.place !== 'waiting') continue;
      this.#move(next, 'held');
      next.resume();
    }
    if (this.#nextWaiting * 2 > this.#waiting.length) {
      this.#waiting = this.#waiting.slice(this.#nextWaiting);
      this.#nextWaiting = 0;
    }
  }

  #move(host: GrainHost, place: GrainHost['place']): void {
    this.#tally(host.place, -1);
    this.#tally(place, 1);
    host.place = place;
  }

  #tally(place: GrainHost['place'], change: number): void {
    if (place === 'waiting') this.#waitingCount += change;
    if (place === 'held' || place === 'leaving') this.#held += change;
    if (place === 'leaving') this.#leaving += change;
  }

  #shortfall(): number {
    return this.#held - this.#leaving + this.#waitingCount - this.#cap;
  }

  /** A clock hand goes round the grains, and takes those that have not been used since it, or a sweep, last passed. */
  #makeRoom(): void {
    for (let laps = 0; !this.#allBusy && this.#shortfall() > 0; ) {
      this.#hand ??= this.hosts();
      const step = this.#hand.next();
      if (step.done) {
        this.#hand = undefined;
        this.#allBusy = ++laps > 2;
      } else if (!step.value.busy && !step.value.type.perSilo) {
        if (step.value.idleSince === 0) step.value.idleSince = this.#clock.now() || 1;
        else this.retire(step.value, 'capacity');
      }
    }
    if (this.#allBusy) this.#rotation ??= setTimeout(() => this.#rotate(), ROTATION_MS).unref();
  }

  /** Grains with a backlog never rest, so now and then some have to give their places up to those who wait. */
  #rotate(): void {
    this.#rotation = undefined;
    let wanted = Math.min(this.#shortfall(), Math.ceil(this.#cap / 4));
    for (const host of this.hosts()) {
      if (wanted <= 0) break;
      if (host.place !== 'held' || !host.active || host.type.perSilo) continue;
      this.retire(host, 'capacity');
      wanted--;
    }
    if (this.#waitingCount > 0) this.#makeRoom();
  }

  #collectIdle(): void {
    const now = this.#clock.now();
    for (const host of this.hosts()) {
      if (host.busy) continue;
      host.idleSince ||= now || 1;
      if (now - host.idleSince >= host.type.idleMs && !(host.active && host.activation.lingers))
        this.retire(host, 'idle');
    }
  }
}
