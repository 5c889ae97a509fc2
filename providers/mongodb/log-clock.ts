// A wrong stamp does lasting harm: retention drops an event that looks old, and no later stamp may be earlier than one
// that lies in the future. So the silo's clock is checked against the server's, and both against the monotonic clock.
import type { Logger } from '../../core/ports/logger.ts';
import type { ServerTime } from './connection.ts';

/** Clocks that differ by less agree. */
const TOLERANCE_MS = 60_000;

const agree = (left: number, right: number): boolean => Math.abs(left - right) <= TOLERANCE_MS;

/** The time by which a log stamps its packs and ages them. */
export class LogClock {
  readonly #maxAgeMs: number;
  readonly #logger: Logger;
  /** The time that is believed, less the monotonic clock's. */
  #origin: number | undefined;
  #serverOrigin = 0;
  #serverLatest: number | undefined;
  /** How far both clocks have leapt ahead together, which ages nothing until it has stood for a whole retention. */
  #leap = { ms: 0, until: 0 };
  #cameBack = false;
  #warned = false;

  constructor(maxAgeMs: number, logger: Logger) {
    this.#maxAgeMs = maxAgeMs;
    this.#logger = logger;
  }

  /** Takes a fresh reading of the server's clock. The first comes before any other call. */
  hear({ now: server, latest }: ServerTime): void {
    const [own, elapsed, steady] = [Date.now(), performance.now(), this.#steady()];
    const believed = agree(own, server) || agree(own, steady) ? own : server;
    if (this.#origin !== undefined && !agree(believed, steady)) this.#leapt(believed - steady, elapsed);
    this.#origin = believed - elapsed;
    this.#serverOrigin = server - elapsed;
    this.#serverLatest = latest;
    if (!agree(own, server) && !this.#warned) {
      const whose = believed === own ? "the silo's" : "MongoDB's";
      const fields = { siloAheadByMs: own - server };
      this.#logger.warn(fields, `The silo's clock and MongoDB's disagree, so events are stamped by ${whose}.`);
    }
    this.#warned = !agree(own, server);
  }

  now(): number {
    const [own, steady] = [Date.now(), this.#steady()];
    return agree(own, steady) ? own : Math.round(steady);
  }

  /** A pack that is stamped before this is too old by both clocks. */
  cutoff(): number {
    const elapsed = performance.now();
    return Math.min(this.now(), this.#serverOrigin + elapsed) - this.#leapMs(elapsed) - this.#maxAgeMs;
  }

  /**
   * Whether a stamp surely came from a clock that was ahead. It would look the same if both clocks were behind now, so
   * the server must never have seen that future, or else we must have seen the clocks go there and come back.
   */
  isAhead(timestamp: number): boolean {
    const horizon = this.now() + TOLERANCE_MS;
    return timestamp > horizon && (this.#cameBack || (this.#serverLatest ?? Infinity) <= horizon);
  }

  #steady(): number {
    return (this.#origin ?? Number.NaN) + performance.now();
  }

  #leapMs(elapsed: number): number {
    return elapsed < this.#leap.until ? this.#leap.ms : 0;
  }

  #leapt(byMs: number, elapsed: number): void {
    const net = this.#leapMs(elapsed) + byMs;
    this.#cameBack = byMs < 0 && agree(net, 0);
    this.#leap = { ms: net > TOLERANCE_MS ? net : 0, until: elapsed + this.#maxAgeMs };
  }
}
