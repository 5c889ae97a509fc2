import type { MillraceError } from '../errors.ts';
import { isThenable } from '../waiting.ts';
import { noteFailure } from './holdups.ts';
import type { GrainHost } from './host.ts';
import type { CommitWaiter } from './ledger.ts';
import { Work } from './work.ts';

/** Work that runs one function atomically, and reports how it went once all before it is durable. */
export abstract class Turn extends Work implements CommitWaiter {
  /** When the scheduler first saw its reply waiting for the store, or 0. */
  unconfirmedSince = 0;
  #outcome: unknown;
  #threw = false;

  protected abstract run(host: GrainHost): unknown;
  protected abstract resolve(result: unknown): void;
  protected abstract reject(error: unknown): void;

  /** The last step within the turn. A throw here undoes it like any other. */
  protected conclude(result: unknown, _host: GrainHost): unknown {
    return result;
  }

  /** What a caller gets for the turn's throw. */
  protected isolate(error: unknown, _host: GrainHost): unknown {
    return error;
  }

  /** Runs when the turn is over, before the grain's next one. */
  protected ended(_host: GrainHost, _threw: boolean): void {}

  override get isRequest(): boolean {
    return true;
  }

  override start(host: GrainHost): void {
    let result: unknown;
    try {
      result = this.run(host);
      if (isThenable(result)) {
        this.follow(result).then(
          (value) => this.#end(value, false),
          (error: unknown) => this.#end(error, true),
        );
        return;
      }
    } catch (error) {
      this.#end(error, true);
      return;
    }
    this.#end(result, false);
  }

  #end(outcome: unknown, threw: boolean): void {
    const { host } = this;
    if (host === undefined) return;
    this.#outcome = outcome;
    this.#threw = threw;
    if (!threw) {
      try {
        this.#outcome = this.conclude(outcome, host);
        this.keepChanges();
      } catch (error) {
        this.#outcome = error;
        this.#threw = true;
      }
    }
    if (this.#threw) {
      this.#outcome = this.isolate(this.#outcome, host);
      this.undoChanges();
    }
    this.ended(host, this.#threw);
    this.stage = 'committing';
    // Even an error, or a turn that changed nothing, may reveal an earlier turn that is not yet durable.
    this.ledger.whenDurable(this);
    host.finish(this);
  }

  committed(): void {
    if (this.#threw) this.fail(this.#outcome);
    else if (this.#report()) this.resolve(this.#outcome);
  }

  lost(error: MillraceError): void {
    this.fail(error);
  }

  override fail(error: unknown): void {
    if (!this.#report()) return;
    noteFailure(this, error);
    this.reject(error);
  }

  #report(): boolean {
    const first = this.stage !== 'over';
    this.stage = 'over';
    return first;
  }
}
