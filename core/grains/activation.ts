import { MillraceError } from '../errors.ts';
import { FailedTurns, leftOver } from './failed-turns.ts';
import { outboxHoldup, storeHoldup, waitingFor } from './holdups.ts';
import type { GrainHost } from './host.ts';
import type { Ledger } from './ledger.ts';
import type { Work } from './work.ts';
import { outsideTurn } from './work.ts';

/**
 * Why an activation ends: it was unused for `idleMs`, it called `deactivateOnIdle`, another needs its place under
 * `maxActivations`, the silo is stopping, the grain now belongs on another silo, or a turn timed out or failed to
 * commit. In that last case, `'discarded'`, nothing more can be stored.
 */
export type DeactivationReason = 'idle' | 'requested' | 'capacity' | 'shutdown' | 'moved' | 'discarded';

/** One life of a grain in memory, as the kernel sees it. What the grain's own code is and can do is the subclass's. */
export abstract class Activation {
  readonly host: GrainHost;
  readonly ledger: Ledger;
  /** Missing until one of its turns throws. */
  failedTurns: FailedTurns | undefined;

  #fault: 'none' | 'discarded' | 'forsaken' = 'none';
  #ended = false;

  constructor(host: GrainHost, ledger: Ledger) {
    this.host = host;
    this.ledger = ledger;
  }

  /** Its first turn. */
  abstract start(): unknown;
  /** Its last turn. */
  abstract deactivate(reason: DeactivationReason): Promise<void>;
  /** Runs the last hook of a discarded activation, which is no turn. */
  abstract release(): Promise<void>;
  /** It is not to be collected as idle yet. */
  abstract get lingers(): boolean;
  /** Throws if a state was changed through its `value`. */
  abstract checkState(): void;

  get live(): boolean {
    return !this.#ended && !this.discarded;
  }

  /** What it holds in memory can no longer be trusted. It is dropped as soon as no turn is running. */
  get discarded(): boolean {
    return this.#fault !== 'none';
  }

  /** It was discarded while a turn's code may still have been running, so it may not even make calls. */
  get forsaken(): boolean {
    return this.#fault === 'forsaken';
  }

  discard(): void {
    if (this.#fault === 'none') this.#fault = 'discarded';
  }

  forsake(): void {
    this.#fault = 'forsaken';
  }

  /** The turn may have left code running, which must not become a part of a later one. */
  threw(turn: Work): void {
    if (turn.access === 'lifecycle') {
      this.forsake();
    } else {
      this.failedTurns ??= new FailedTurns(this.host.label, this.host.type.logger);
      this.failedTurns.add(turn);
    }
  }

  /** For what needs no turn, and yet would act in a later one. */
  refuseFailedTurns(): void {
    if (this.host.isLeftOver(this)) throw leftOver(this.host.label);
  }

  end(): void {
    this.#ended = true;
    this.failedTurns?.end();
  }

  /** The running turn, for code that is about to change something. */
  turn(): Work {
    const { current } = this.host;
    if (current === undefined || !this.live) throw this.ledger.failure ?? outsideTurn();
    return current;
  }

  async commit(): Promise<void> {
    const { host, ledger } = this;
    const turn = this.turn();
    if (turn.access === 'sealed') {
      throw new MillraceError(
        'NOT_SUPPORTED',
        'commit() is for calls. An event or a reminder, and its changes, commit together when its handler returns.',
      );
    }
    turn.keepChanges();
    const durable = new Promise<void>((committed, lost) => ledger.whenDurable({ committed, lost }));
    await waitingFor(turn, durable, () => storeHoldup(host));
    if (ledger.outboxFull) await waitingFor(turn, ledger.whenRoom(), () => outboxHoldup(host));
  }
}
