import { MillraceError, quote } from '../errors.ts';
import type { Services } from '../silo/services.ts';
import { recordKeys } from '../storage/layout.ts';
import type { ClassRegistry, GrainAddress } from '../values/context.ts';
import { Activation } from './activation.ts';
import { cycleError } from './cycles.ts';
import type { DeactivationReason } from './grain.ts';
import type { GrainType } from './grain-type.ts';
import { Ledger } from './ledger.ts';
import { ActivateTurn, DeactivateTurn, reportFailedHook } from './lifecycle-turns.ts';
import { Mailbox } from './mailbox.ts';
import type { Caller } from './reference.ts';
import type { Work } from './work.ts';

/** How many turns a grain takes in a row before others get theirs. */
const TURNS_IN_A_ROW = 16;

/**
 * A grain's place in a silo: its mailbox, and the loop that runs one turn at a time. It outlives the ledger, which a
 * failed write replaces, and the activation, which a timed-out turn replaces too.
 */
export class GrainHost extends Mailbox implements Caller {
  readonly services: Services;
  readonly type: GrainType;
  readonly key: string;
  /** Its name among its type's hosts. */
  readonly slot: string;
  running: Work | undefined;
  /** The scheduler's marks: it is in the queue of those ready to run, and in the list of those watched for timeouts. */
  ready = false;
  watched = false;
  /** Residency's marks. `idleSince` is 0 until a sweep has found it unused. */
  place: 'none' | 'waiting' | 'held' | 'leaving' = 'none';
  idleSince = 0;
  #ledger: Ledger | undefined;
  #activation: Activation | undefined;
  #loading = false;
  #looping = false;

  constructor(services: Services, type: GrainType, key: string, slot: string) {
    super();
    this.slot = slot;
    this.services = services;
    this.type = type;
    this.key = key;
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

  /** How many turns are waiting or running. */
  get load(): number {
    return this.length + (this.running === undefined ? 0 : 1);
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
    return this.services.classes;
  }

  reference(type: string, key: string): object {
    return this.services.catalog.reference({ type, key }, this);
  }

  call(address: GrainAddress, method: string, args: unknown[]): Promise<unknown> {
    return this.services.catalog.call(address, method, args, this, this.running);
  }

  enqueue(work: Work): void {
    if (this.services.closed.aborted) {
      work.fail(this.services.closed.reason);
    } else if (this.length >= this.type.maxMailbox && work.isRequest) {
      work.fail(
        new MillraceError('OVERLOADED', `${this.label} has ${this.length} messages waiting, which is its maxMailbox.`),
      );
    } else {
      this.push(work);
      // A running turn waits for this one, so making it wait for that turn's place could never end.
      if (this.place === 'waiting' && work.parent !== undefined) this.services.residency.admit(this, true);
      this.resume();
    }
  }

  enqueueFirst(work: Work): void {
    this.unshift(work);
  }

  /** Something that held the grain up has changed. */
  resume(): void {
    if (this.#looping || this.running !== undefined) return;
    if (this.first !== undefined || this.#activation?.discarded) this.services.scheduler.schedule(this);
    else this.#rest();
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
    work.host = work.parent = this.running = undefined;
    if (!work.isBackground) this.idleSince = 0;
    this.resume();
  }

  activate(): Activation {
    this.#activation = new Activation(this, this.#ledger as Ledger);
    this.#activation.construct();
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
    this.failWhere(() => error);
    if (this.running !== undefined) this.#abandonTurn(this.running, error);
    this.#ledger?.failed(error);
    this.resume();
  }

  /** Starts the work's clock if this is the first look at it. */
  isOverdue(work: Work, now: number): boolean {
    work.since ||= now;
    return now - work.since >= this.type.callTimeoutMs;
  }

  checkDeadlines(now: number): void {
    const timeout = (work: Work, what: string): MillraceError =>
      new MillraceError(
        'TIMEOUT',
        `${work.title} on ${this.label} ${what} within ${this.type.callTimeoutMs} ms, and changed nothing.`,
      );
    if (this.first !== undefined) {
      this.failWhere((work) => {
        if (!work.isRequest) return undefined;
        // One look's grace lets a sender that does not await its call finish its turn.
        const cycle = work.since === 0 ? undefined : cycleError(this, work);
        return cycle ?? (this.isOverdue(work, now) ? timeout(work, 'did not start') : undefined);
      });
    }
    if (this.running !== undefined && this.isOverdue(this.running, now)) {
      this.#abandonTurn(this.running, timeout(this.running, 'did not finish'));
    }
    this.#ledger?.checkDeadlines(now);
    this.resume();
  }

  /** The turn's code may still be running, so its activation is given up, along with all that the turn changed. */
  #abandonTurn(work: Work, error: MillraceError): void {
    work.undoChanges();
    if (work instanceof ActivateTurn || work instanceof DeactivateTurn) this.dropActivation();
    else this.#activation?.discard();
    work.host = undefined;
    work.fail(error);
    this.finish(work);
  }

  #startNext(): boolean {
    if (this.running !== undefined) return false;
    if (this.#activation?.discarded) this.#dropDiscarded(this.#activation);
    const ledger = this.#ledger;
    if (this.first === undefined) return false;
    if (ledger === undefined) {
      // With no ledger there is no activation, and so nothing to load the grain for.
      if (this.first instanceof DeactivateTurn) return this.shift() !== undefined;
      if (!this.#loading && this.services.residency.admit(this, this.first.parent !== undefined)) void this.#load();
      return false;
    }
    if (ledger.congested) return false;

    let work = this.shift() as Work;
    if (this.#activation === undefined && work.needsActivation(ledger)) {
      this.services.residency.stay(this);
      work = new ActivateTurn(work);
    }
    this.running = work;
    work.host = this;
    work.ledger = ledger;
    work.start(this);
    return true;
  }

  #dropDiscarded({ instance }: Activation): void {
    this.dropActivation();
    const release = async (): Promise<void> => instance.onDeactivate('discarded');
    release().catch((error: unknown) => reportFailedHook(this, error));
  }

  async #load(): Promise<void> {
    const { records, ownership } = this.services;
    this.#loading = true;
    try {
      const stateless = this.type.mode === 'stateless';
      const fence = await (stateless ? 0 : ownership.claim(this));
      const stored = stateless ? undefined : await records.read(recordKeys.grain(this.type.name, this.key));
      this.#ledger = new Ledger(this, stored, fence);
    } catch (error) {
      this.failWhere(() => error);
    }
    this.#loading = false;
    this.resume();
  }

  #rest(): void {
    if (this.busy) return;
    if (this.#activation === undefined) this.services.residency.release(this);
    else this.services.residency.rested(this);
  }
}
