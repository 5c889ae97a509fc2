import { MillraceError } from '../errors.ts';
import type { Logger } from '../ports/logger.ts';
import { callSite } from './call-site.ts';
import { currentIdentity, isUnbroken, startTracking } from './turn-identity.ts';

/** After an untracked turn has thrown, code that stems from no known turn is taken for its leftover for this long. */
const SUSPICION_MS = 60_000;

/** A turn, with the period of tracking in which it started. */
interface Tracked {
  readonly trackedIn: number;
  readonly isAsync: boolean;
}

/**
 * Recognises the code that an activation's turns left running when they threw, such as the other branches of a
 * `Promise.all`. It is made at the first throw, and keeps turns tracked until the activation ends.
 */
export class FailedTurns {
  readonly #label: string;
  readonly #logger: Logger;
  readonly #thrown = new WeakSet<object>();
  #stopTracking: (() => void) | undefined = startTracking();
  #suspectUntil = 0;
  /** Only an asynchronous turn can have waited for a `Promise.all`. */
  #branchesUntil = 0;
  #warned = false;

  constructor(label: string, logger: Logger) {
    this.#label = label;
    this.#logger = logger;
  }

  add(turn: Tracked): void {
    this.#thrown.add(turn);
    if (isUnbroken(turn.trackedIn)) return;
    this.#suspectUntil = performance.now() + SUSPICION_MS;
    if (turn.isAsync) this.#branchesUntil = this.#suspectUntil;
  }

  /** Whether the calling code may change things as a part of the running turn. */
  mayJoin(): boolean {
    if (this.#origin() === 'other') return true;
    const site = callSite();
    if (site !== 'awaited' && site !== 'emitted') return false;
    if (!this.#warned) {
      this.#logger.warn(
        { grain: this.#label },
        'A listener or a shared promise that may stem from a turn that threw has joined a later turn. If that one repeats its work, it counts twice.',
      );
    }
    this.#warned = true;
    return true;
  }

  /** Whether the calling code is surely a leftover. Code of no turn may send calls, so a doubt is not enough here. */
  isCalling(): boolean {
    const origin = this.#origin();
    if (origin === 'other' || (origin === 'suspect' && performance.now() >= this.#branchesUntil)) return false;
    const site = callSite();
    return site === 'orphaned' || (site === 'unknown' && origin === 'thrown');
  }

  end(): void {
    this.#stopTracking?.();
    this.#stopTracking = undefined;
  }

  #origin(): 'thrown' | 'suspect' | 'other' {
    const identity = currentIdentity();
    if (identity !== undefined && this.#thrown.has(identity)) return 'thrown';
    if (isUnbroken((identity as Partial<Tracked> | undefined)?.trackedIn ?? 0)) return 'other';
    return performance.now() < this.#suspectUntil ? 'suspect' : 'other';
  }
}

export function leftOver(label: string): MillraceError {
  return new MillraceError(
    'OUTSIDE_TURN',
    `This code is left over from a turn of ${label} that threw or timed out, so it can change nothing. Promise.allSettled waits for every branch.`,
  );
}
