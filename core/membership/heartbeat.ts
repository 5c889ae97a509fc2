import { ignore } from '../waiting.ts';
import type { Membership } from './membership.ts';
import { HEARTBEAT_MS } from './watch.ts';

/** While something is changing hands, rounds follow each other this closely instead of at the heartbeat's pace. */
const HURRIED_ROUND_MS = 15;
const SUSPECTED_ROUND_MS = 100;

/** Decides when a silo's membership rounds run. One that fails has been reported as an outage of the store. */
export class Heartbeat {
  readonly #round: () => void;
  #timer: NodeJS.Timeout | undefined;
  #extraRound: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(membership: Pick<Membership, 'round'>) {
    this.#round = () => void membership.round().catch(ignore);
  }

  start(intervalMs: number = HEARTBEAT_MS): void {
    this.#timer = setInterval(this.#round, intervalMs).unref();
  }

  /** Something has been let go, taken up or changed, which the others should hear of soon. */
  progressed(): void {
    this.#roundWithin(HURRIED_ROUND_MS);
  }

  /** Another silo has turned work away, so this one's table may be out of date. */
  suspectTable(): void {
    this.#roundWithin(SUSPECTED_ROUND_MS);
  }

  /** Ends the regular rounds. */
  stop(): void {
    clearInterval(this.#timer);
  }

  close(): void {
    this.#closed = true;
    this.stop();
    clearTimeout(this.#extraRound);
  }

  #roundWithin(ms: number): void {
    if (this.#closed) return;
    this.#extraRound ??= setTimeout(() => {
      this.#extraRound = undefined;
      this.#round();
    }, ms);
  }
}
