import { MillraceError } from '../errors.ts';
import type { RequestContext } from '../values/request-context.ts';
import { awaitedByTurn } from './call-site.ts';
import type { Parent } from './cycles.ts';
import type { Draft } from './draft.ts';
import type { Section } from './grain-record.ts';
import type { Awaited } from './holdups.ts';
import type { GrainHost } from './host.ts';
import type { Ledger } from './ledger.ts';

/**
 * How a turn shares its grain. `sealed` is for events and the silo's own tasks, `alone` for plain calls, and `shared` for
 * those of a reentrant grain. `read` and `peek` are read-only, and `interleave` and `peek` do not wait their turn.
 */
export type Access = 'lifecycle' | 'sealed' | 'alone' | 'shared' | 'read' | 'interleave' | 'peek';

/** Something in a grain's mailbox, which becomes a turn when it gets to the front. */
export abstract class Work {
  /** The ones behind it and ahead of it in the mailbox. */
  next: Work | undefined;
  previous: Work | undefined;
  /** Leads to the turn of another grain that sent this, and may be waiting for it. */
  parent: Parent | undefined;
  /** Names the turn in an ancestry, once one has needed to. */
  id: string | undefined;
  /** What it is waiting for. It is missing until the turn first sends a request, or waits for the platform. */
  waits: Set<Awaited> | undefined;
  /** Only a request is ever `committing`: it has run, and its reply waits for the store. */
  stage: 'waiting' | 'running' | 'committing' | 'over' = 'waiting';
  /** The period of tracking in which it started, or 0. */
  trackedIn = 0;
  /** The grain's code has given it a promise. */
  isAsync = false;
  /** When the scheduler first saw it waiting, or 0. Its timeout counts from then, so starting one reads no clock. */
  since = 0;
  /** Its own timeout, if it is not its grain type's. */
  timeoutMs: number | undefined;
  /** Goes with all that the turn calls and publishes. */
  context: RequestContext | undefined;
  /** Set while the turn runs. */
  host: GrainHost | undefined;
  ledger!: Ledger;
  #draft: Draft | undefined;
  /** Turns that overlap change the same objects, so they have one draft, which the first of them holds. */
  #group: { draft: Draft | undefined; spoiled: { error: unknown } | undefined } | undefined;

  /** Somebody waits for it, so it counts against the mailbox's bound, and can time out before it starts. */
  abstract get isRequest(): boolean;
  /** What it is, for an error message. */
  abstract get title(): string;

  /** It does not change while the work runs. */
  get access(): Access {
    return 'sealed';
  }

  get readsOnly(): boolean {
    return this.access === 'read' || this.access === 'peek';
  }

  get interleaves(): boolean {
    return this.access === 'interleave' || this.access === 'peek';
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
    return this.#group === undefined ? this.#draft : this.#group.draft;
  }

  /** A section of the record, the turn's own changes included. */
  read<T>(section: Section<T>): T {
    return (this.changes ?? this.ledger.record).get(section);
  }

  /** Where the turn's changes go. It throws once the turn is over, so that a late change is never stored. */
  draft(): Draft {
    if (this.host === undefined) throw outsideTurn();
    const existing = this.changes;
    if (existing !== undefined) return existing;
    if (this.readsOnly)
      throw new MillraceError(
        'INVALID_STATE',
        `${this.title} on ${this.host.label} is read-only, and cannot change anything.`,
      );
    if (this.#group?.spoiled !== undefined) throw this.#group.spoiled.error;
    return this.#hold(this.ledger.newDraft()) as Draft;
  }

  /** Gives false if the other turn's changes are already lost. */
  shareChangesWith(other: Work): boolean {
    if (other.#group?.spoiled !== undefined) return false;
    other.#group ??= { draft: other.#draft, spoiled: undefined };
    this.#group = other.#group;
    return true;
  }

  /** With `checkState`, throws if a state was changed through its `value`. */
  checkState(): void {
    const { host } = this;
    if (host?.type.checksState && host.active) host.activation.checkState();
  }

  /** What the turn waits on, once the grain's code has given it a promise. */
  protected follow(result: PromiseLike<unknown>): PromiseLike<unknown> {
    this.isAsync = true;
    return this.host?.hasFailedTurns ? awaitedByTurn(result) : result;
  }

  /** Hands the changes to the ledger, or throws if they cannot be stored. */
  keepChanges(): void {
    if (this.#group?.spoiled !== undefined) throw this.#group.spoiled.error;
    const { changes } = this;
    this.checkState();
    if (changes === undefined) return;
    this.ledger.accept(changes);
    this.#hold(undefined);
  }

  /** For a turn that has thrown. If it overlapped another, its changes cannot be told from that one's, and are kept. */
  undoChanges(): void {
    const group = this.#group;
    try {
      if (group !== undefined) this.keepChanges();
    } catch (error) {
      if (group !== undefined) group.spoiled = { error };
    }
    this.dropChanges();
    if (this.host?.active) this.host.activation.threw(this);
  }

  dropChanges(): void {
    this.changes?.revert();
    this.#hold(undefined);
  }

  #hold(draft: Draft | undefined): Draft | undefined {
    if (this.#group === undefined) this.#draft = draft;
    else this.#group.draft = draft;
    return draft;
  }
}

export function outsideTurn(): MillraceError {
  return new MillraceError(
    'OUTSIDE_TURN',
    'A grain can change its state, publish durably and subscribe only during a turn, and this one has ended, thrown or timed out. Is an await missing?',
  );
}
