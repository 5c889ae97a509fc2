import { MillraceError, quote } from '../errors.ts';
import type { ClassRegistry, GrainAddress, ValueContext } from '../values/context.ts';
import type { Activation, DeactivationReason } from './activation.ts';
import { type Ancestry, Wait } from './cycles.ts';
import type { GrainType } from './grain-type.ts';
import type { LedgerOwner } from './ledger.ts';
import { Ledger } from './ledger.ts';
import { ActivateTurn, DeactivateTurn, reportFailedHook } from './lifecycle-turns.ts';
import { Mailbox } from './mailbox.ts';
import { Overlap } from './overlap.ts';
import { ALWAYS, currentIdentity, runAs, trackingPeriod } from './turn-identity.ts';
import type { Work } from './work.ts';

/** How many turns a grain takes in a row before others get theirs. */
const TURNS_IN_A_ROW = 16;

/** The turns that were given up while they ran, and their grains. */
const abandoned = new WeakMap<object, GrainHost>();

/**
 * A grain's place in a silo: its mailbox, and the loop that runs one turn at a time. It outlives the ledger, which a
 * failed write replaces, and the activation, which a timed-out turn replaces too.
 */
export class GrainHost extends Mailbox<Work> implements LedgerOwner, ValueContext {
  readonly type: GrainType;
  readonly key: string;
  /** Its name among its type's hosts. */
  readonly slot: string;
  /** The turn that is running, or if turns can overlap, one of them. */
  running: Work | undefined;
  /** The scheduler's marks: who follows it among those ready to run, and whether it is watched for timeouts. */
  nextReady: GrainHost | undefined;
  watched = false;
  /** Residency's marks. `idleSince` is 0 until a sweep has found it unused. */
  place: 'none' | 'waiting' | 'held' | 'leaving' = 'none';
  idleSince = 0;
  readonly #overlap: Overlap | undefined;
  #ledger: Ledger | undefined;
  #activation: Activation | undefined;
  #loading = false;
  #looping = false;

  constructor(type: GrainType, key: string, slot: string) {
    super();
    this.slot = slot;
    this.type = type;
    this.key = key;
    this.#overlap = type.overlaps ? new Overlap(this) : undefined;
  }

  get address(): GrainAddress {
    return { type: this.type.name, key: this.key };
  }

  get label(): string {
    return `${this.type.name} ${quote(this.key)}`;
  }

  get ledger(): Ledger | undefined {
    return this.#ledger;
  }

  /** The turn that the calling code belongs to. */
  get current(): Work | undefined {
    if (this.#overlap !== undefined) return this.#overlap.current;
    const { running } = this;
    return running === undefined || this.#activation?.failedTurns?.mayJoin() === false ? undefined : running;
  }

  get hasFailedTurns(): boolean {
    return this.#activation?.failedTurns !== undefined;
  }

  get turns(): Work[] {
    return this.#overlap?.turns ?? (this.running === undefined ? [] : [this.running]);
  }

  /** How many turns are waiting or running. */
  get load(): number {
    return this.length + (this.running === undefined ? 0 : 1);
  }

  get leaving(): boolean {
    return this.place === 'leaving';
  }

  get loading(): boolean {
    return this.#loading;
  }

  get active(): boolean {
    return this.#activation !== undefined;
  }

  /** For work that has said it needs one. */
  get activation(): Activation {
    return this.#activation as Activation;
  }

  get busy(): boolean {
    return this.running !== undefined || this.first !== undefined || this.#loading || this.#ledger?.settled === false;
  }

  get classes(): ClassRegistry {
    return this.type.values.classes;
  }

  reference(type: string, key: string): object {
    return this.type.values.reference({ type, key }, this);
  }

  /** Whether the calling code is surely left over from a turn that threw or timed out. */
  isLeftOver(activation: Activation | undefined = this.#activation): boolean {
    const identity = currentIdentity();
    // The last hook of a discarded activation runs under the activation's own identity.
    if (identity !== undefined && identity === activation) return false;
    if (activation?.forsaken || (identity !== undefined && abandoned.get(identity) === this)) return true;
    return activation?.failedTurns?.isCalling() === true;
  }

  refusalOf(work: Work): MillraceError | undefined {
    const { lifetime } = this.type;
    if (lifetime.isClosed) return lifetime.closed.reason;
    if (this.length < this.type.maxMailbox || !work.isRequest) return undefined;
    return new MillraceError(
      'OVERLOADED',
      `${this.label} has ${this.length} messages waiting, which is its maxMailbox.`,
    );
  }

  enqueue(work: Work): void {
    const refusal = this.refusalOf(work);
    if (refusal !== undefined) {
      work.fail(refusal);
      return;
    }
    this.push(work);
    this.#overlap?.arrived(work);
    if (work.parent instanceof Wait) work.parent.arrived(this, work);
    // A running turn waits for this one, so making it wait for that turn's place could never end.
    if (this.place === 'waiting' && work.parent !== undefined) this.type.residency.admit(this, true);
    this.resume();
  }

  enqueueFirst(work: Work): void {
    this.unshift(work);
    if (work.parent instanceof Wait) work.parent.arrived(this, work);
  }

  /** Something that held the grain up has changed. */
  resume(): void {
    if (this.#looping || (this.running !== undefined && (this.#overlap === undefined || this.first === undefined)))
      return;
    if (this.first !== undefined || this.#activation?.discarded) this.type.scheduler.schedule(this);
    else this.#rest();
  }

  /** A grain that has gone quiet is no longer watched, and has to be again before it has work of its own. */
  wake(): void {
    this.type.scheduler.schedule(this);
  }

  /** Runs turns until one has to wait. Only the scheduler calls it, so a turn never runs on its sender's stack. */
  takeTurns(): number {
    let turns = 0;
    this.#looping = true;
    while (turns < TURNS_IN_A_ROW && this.#startNext()) turns++;
    this.#looping = false;
    if (turns === TURNS_IN_A_ROW || this.first === undefined) this.resume();
    return turns;
  }

  finish(work: Work): void {
    work.host = work.parent = undefined;
    if (work.stage === 'running') work.stage = 'over';
    this.running = this.#overlap?.finish(work);
    if (!work.isBackground) this.idleSince = 0;
    this.resume();
  }

  activate(): Activation {
    this.#activation = this.type.activate(this, this.#ledger as Ledger);
    return this.#activation;
  }

  dropActivation(): void {
    this.#activation?.end();
    this.#activation = undefined;
  }

  deactivate(reason: DeactivationReason): void {
    this.enqueue(new DeactivateTurn(this, reason));
  }

  ledgerFailed(): void {
    this.#ledger = undefined;
    this.#activation?.discard();
    this.resume();
  }

  /** Fails all that is waiting or running, and forgets the grain. */
  abandon(error: MillraceError): void {
    this.failWaiting(() => error);
    this.abandonTurns(this.turns, () => error);
    this.#ledger?.failed(error);
    this.resume();
  }

  /**
   * Gives up running turns. Their code may still be running, so unless others go on, the activation goes too, along
   * with all that they have changed. Only read-only turns may be given up while others go on.
   */
  abandonTurns(turns: readonly Work[], errorFor: (turn: Work) => MillraceError): void {
    const all = turns.length === this.turns.length;
    for (const work of turns) {
      work.dropChanges();
      abandoned.set(work, this);
      if (all) this.#activation?.forsake();
      if (work.access === 'lifecycle') this.dropActivation();
      work.host = undefined;
      work.fail(errorFor(work));
      this.finish(work);
    }
  }

  /** Whether an ancestor of some work is one of the running turns. */
  isRunning([label, id]: Ancestry[number]): boolean {
    return label === this.label && this.turns.some((turn) => turn.id === id);
  }

  /** Whether the running turns leave room for it. */
  couldStart(work: Work): boolean {
    return this.running === undefined || this.#overlap?.allows(work) === true;
  }

  #startNext(): boolean {
    const overlap = this.#overlap;
    if (this.running !== undefined) {
      const work = overlap === undefined ? undefined : this.#takeOverlapping(overlap);
      if (work !== undefined) this.#start(work, this.#ledger as Ledger);
      return work !== undefined;
    }
    if (this.#activation?.discarded) this.#dropDiscarded(this.#activation);
    const ledger = this.#ledger;
    if (this.first === undefined) return false;
    const urgent = this.first.parent !== undefined || this.type.perSilo;
    if (ledger === undefined) {
      // With no ledger there is no activation, and so nothing to load the grain for.
      if (this.first instanceof DeactivateTurn) return this.shift() !== undefined;
      if (!this.#loading && this.type.residency.admit(this, urgent)) void this.#load();
      return false;
    }
    if (ledger.congested) return false;

    const activates = this.#activation === undefined && this.first.needsActivation(ledger);
    if (activates && !this.type.residency.mayActivate(this, urgent)) return false;
    const work = this.shift() as Work;
    this.#start(activates ? new ActivateTurn(work) : work, ledger);
    return true;
  }

  #takeOverlapping(overlap: Overlap): Work | undefined {
    if (this.first === undefined || !this.#activation?.live || this.#ledger?.congested !== false) return undefined;
    const work = overlap.choose(this.first);
    if (work !== undefined) this.remove(work);
    return work;
  }

  #start(work: Work, ledger: Ledger): void {
    this.running ??= work;
    work.host = this;
    work.stage = 'running';
    work.ledger = ledger;
    work.trackedIn = this.#overlap === undefined ? trackingPeriod() : ALWAYS;
    this.#overlap?.start(work);
    if (work.trackedIn === 0 && currentIdentity() === undefined) work.start(this);
    else this.#startTracked(work);
  }

  /** A turn that is not tracked must not pass for the one that happened to set the scheduler off. */
  #startTracked(work: Work): void {
    runAs(work.trackedIn === 0 ? undefined : work, () => work.start(this));
  }

  #dropDiscarded(activation: Activation): void {
    this.dropActivation();
    activation.release().catch((error: unknown) => reportFailedHook(this, error));
  }

  async #load(): Promise<void> {
    this.#loading = true;
    try {
      const { stateless, residency } = this.type;
      this.#ledger = await (stateless ? new Ledger(this) : Ledger.load(this, await residency.claim(this)));
    } catch (error) {
      this.failWaiting(() => error);
    }
    this.#loading = false;
    this.resume();
  }

  #rest(): void {
    if (this.busy) return;
    if (this.#activation === undefined) this.type.residency.release(this);
    else this.type.residency.rested(this);
  }
}
