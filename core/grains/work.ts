import { MillraceError } from '../errors.ts';
import type { Parent } from './cycles.ts';
import { Draft } from './draft.ts';
import type { GrainHost } from './host.ts';
import type { Ledger } from './ledger.ts';

/** Something in a grain's mailbox, which becomes a turn when it gets to the front. */
export abstract class Work {
  /** The one behind it in the mailbox. */
  next: Work | undefined;
  /** The turn of another grain that sent this, and is presumed to be waiting for it. */
  parent: Parent | undefined;
  /** Names the turn in an ancestry, once one has needed to. */
  id: string | undefined;
  /** When the scheduler first saw it waiting, or 0. Its timeout counts from then, so starting one reads no clock. */
  since = 0;
  /** Set while the turn runs. */
  host: GrainHost | undefined;
  ledger!: Ledger;
  #draft: Draft | undefined;

  /** Somebody waits for it, so it counts against the mailbox's bound, and can time out before it starts. */
  abstract get isRequest(): boolean;
  /** What it is, for an error message. */
  abstract get title(): string;

  /** A turn that handles events may not commit midway, since its cursor moves only at its end. */
  get mayCommit(): boolean {
    return false;
  }

  /** Background work does not keep its grain from being collected as idle. */
  get isBackground(): boolean {
    return false;
  }

  /** Whether it runs the grain's own code. */
  needsActivation(_ledger: Ledger): boolean {
    return true;
  }

  /** Runs the turn. It must call `host.finish(this)` in the end, unless `fail` is called first. */
  abstract start(host: GrainHost): void;

  /** It cannot start, or it has been running too long and is abandoned. */
  abstract fail(error: unknown): void;

  /** What the turn has changed, if anything. */
  get changes(): Draft | undefined {
    return this.#draft;
  }

  /** Where the turn's changes go. It throws once the turn is over, so that a late change is never stored. */
  draft(): Draft {
    if (this.host === undefined) throw outsideTurn();
    this.#draft ??= new Draft(this.ledger.record);
    return this.#draft;
  }

  /** Hands the changes to the ledger, or throws if they cannot be stored. */
  keepChanges(): void {
    if (this.#draft !== undefined) this.ledger.accept(this.#draft);
    this.#draft = undefined;
  }

  undoChanges(): void {
    this.#draft?.revert();
    this.#draft = undefined;
  }
}

export function outsideTurn(): MillraceError {
  return new MillraceError(
    'OUTSIDE_TURN',
    'A grain can change its state, publish durably and subscribe only during a turn, and this one has ended or timed out. Is an await missing?',
  );
}
