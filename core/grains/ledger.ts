import { MillraceError } from '../errors.ts';
import type { Due, RecordWrite } from '../ports/store.ts';
import { recordKeys } from '../storage/layout.ts';
import type { PendingWrite, Records } from '../storage/records.ts';
import type { Draft } from './draft.ts';
import { destinationOf, sendEffects } from './effects.ts';
import { GrainRecord } from './grain-record.ts';
import type { GrainHost } from './host.ts';
import { MAX_UNSENT_BYTES, Outbox } from './outbox.ts';
import { readIn } from './outside-state.ts';

/** How many finished turns may wait for the store before the grain pauses. */
const MAX_WAITING_TURNS = 10_000;
/** Turns that overlap, or commit as they go, can pass the pause. With the states' bound, this keeps a record storable. */
const MAX_OUTBOX_BYTES = 7 * 2 ** 20;
const NOBODY: readonly CommitWaiter[] = [];

/** A reply or an acknowledgement that is held back until the grain's earlier turns are durable. */
export interface CommitWaiter {
  /** Only a checkpoint depends on it, so its write may wait a little to take more along. */
  readonly patient?: boolean;
  committed(): void;
  /** The write failed. It may have landed or not, and the turns after it are gone. */
  lost(error: MillraceError): void;
  /** Lets a waiter give up on a store that does not answer. */
  checkDeadline?(now: number, host: GrainHost): void;
}

/**
 * Commits a grain's turns. One write is in flight at a time while the grain goes on, and the next write carries all
 * that has piled up, so a busy grain is not held to one turn a flush.
 */
export class Ledger implements PendingWrite {
  readonly record: GrainRecord;
  /** Once set, this ledger is finished, and the grain is read from the store afresh. */
  failure: MillraceError | undefined;
  readonly #host: GrainHost;
  readonly #fence: number;
  #version: number;
  #outbox: Outbox | undefined;
  /** Where the write in flight puts the record among those that are due. */
  #due: Due | undefined;
  /** The record has changes that no write has taken yet. */
  #dirty = false;
  /** Somebody is waiting for those changes. */
  #awaited = false;
  #writing = false;
  #waitingForThisWrite: CommitWaiter[] | undefined;
  #waitingForNextWrite: CommitWaiter[] | undefined;

  private constructor(host: GrainHost, record: GrainRecord, version: number, fence: number) {
    this.#host = host;
    this.#fence = fence;
    this.#version = version;
    this.record = record;
    if (record.outbox !== undefined) this.#outbox = this.#newOutbox();
  }

  /** Reads a grain's record, and starts sending whatever effects it still holds. */
  static async load(host: GrainHost): Promise<Ledger> {
    const { type, services } = host;
    if (type.mode === 'stateless') return new Ledger(host, new GrainRecord(), 0, 0);
    const fence = await services.ownership.claim(host);
    const records = type.class === undefined ? await services.stores.locate(type.name) : type.records;
    const stored = await records.read(recordKeys.grain(type.name, host.key));
    const record = stored === undefined ? new GrainRecord() : GrainRecord.decode(stored);
    if (record.hasOutsideStates) await readIn(services, host.address, record);
    return new Ledger(host, record, stored?.version ?? 0, fence);
  }

  /** It has never been written. */
  get blank(): boolean {
    return this.#version === 0;
  }

  /** Nothing is left to write, and nothing to send that cannot wait in the store. */
  get settled(): boolean {
    return !this.#dirty && !this.#writing && (this.record.outbox === undefined || this.#outbox?.stalled === true);
  }

  /** So much is unsent that the grain has paused. */
  get outboxFull(): boolean {
    return this.#outbox?.full === true;
  }

  /** The grain is too far ahead of its store or its outbox to take another turn. */
  get congested(): boolean {
    if ((this.#waitingForNextWrite?.length ?? 0) >= MAX_WAITING_TURNS) return true;
    // One that is on its way out has to get through its mailbox first, and `accept` still bounds its record.
    return this.outboxFull && !(this.#host.place === 'leaving' && this.#outbox?.stalled);
  }

  /** Resolves once the outbox is no longer full, or the ledger is finished. */
  async whenRoom(): Promise<void> {
    await this.#outbox?.whenRoom();
  }

  /** Whether the stored record, at this version and fence, is a late write: an earlier owner's, or one given up for lost. */
  hasMissed(version: number, fence: number): boolean {
    return version > this.#version && (fence < this.#fence || this.settled);
  }

  /** Takes a finished turn into the record, or throws and takes none of it. */
  accept(draft: Draft): void {
    if (this.failure !== undefined) throw this.failure;
    if (this.outboxFull) this.#checkRoom(draft);
    draft.apply();
    if (draft.effects !== undefined) {
      this.#outbox ??= this.#newOutbox();
      this.#outbox.add(draft.effects, draft.effectBytes);
    }
    this.changed();
  }

  changed(): void {
    if (this.#dirty || this.failure !== undefined) return;
    this.#dirty = true;
    if (!this.#writing) this.#submit();
  }

  whenDurable(waiter: CommitWaiter): void {
    if (this.failure !== undefined) {
      waiter.lost(this.failure);
    } else if (this.#dirty) {
      this.#waitingForNextWrite ??= [];
      this.#waitingForNextWrite.push(waiter);
      if (waiter.patient && this.record.outbox === undefined) return;
      this.#awaited = true;
      this.#records.hurry();
    } else if (this.#writing) {
      this.#waitingForThisWrite ??= [];
      this.#waitingForThisWrite.push(waiter);
    } else {
      waiter.committed();
    }
  }

  checkDeadlines(now: number): void {
    for (const waiter of this.#waitingForThisWrite ?? NOBODY) waiter.checkDeadline?.(now, this.#host);
    for (const waiter of this.#waitingForNextWrite ?? NOBODY) waiter.checkDeadline?.(now, this.#host);
  }

  prepare(): RecordWrite | undefined {
    if (this.failure !== undefined) return undefined;
    const { type, key, services } = this.#host;
    this.#dirty = this.#awaited = false;
    this.#writing = true;
    this.#waitingForThisWrite = this.#waitingForNextWrite;
    this.#waitingForNextWrite = undefined;
    this.#outbox?.writing();
    // Unsent effects make the record due at once, so that they are found after a crash even if nothing wakes the grain.
    const at = this.record.outbox === undefined ? this.record.nextReminderAt : 0;
    const due = at === Number.POSITIVE_INFINITY ? undefined : { shard: services.ownership.shardOf(key), at };
    this.#due = due;
    return {
      key: recordKeys.grain(type.name, key),
      version: this.#version,
      fence: this.#fence,
      value: this.record.encode(type.name, key),
      due,
    };
  }

  written(applied: boolean): void {
    if (this.failure !== undefined) return;
    if (!applied) {
      this.failed(
        new MillraceError(
          'STORE_CONFLICT',
          `${this.#host.label} was changed by another writer, so its latest turns are undone.`,
        ),
      );
      return;
    }
    // With no lease, a new owner may have read the record just before this write, and would never show it.
    if (this.#host.services.cluster?.awaitsLease(this)) return;
    const waiters = this.#waitingForThisWrite;
    this.#version++;
    this.#writing = false;
    this.#waitingForThisWrite = undefined;
    if (this.#dirty) this.#submit();
    this.#outbox?.written();
    const remindAt = this.record.nextReminderAt;
    if (this.#due !== undefined && remindAt !== Number.POSITIVE_INFINITY) {
      this.#host.services.clockHistory.note();
      this.#host.services.sweeper.expect(this.#due.shard, this.#due.at || remindAt);
    }
    this.#due = undefined;
    if (waiters !== undefined) for (const waiter of waiters) waiter.committed();
    this.#host.resume();
  }

  failed(error: MillraceError): void {
    if (this.failure !== undefined) return;
    const waiters = [...(this.#waitingForThisWrite ?? NOBODY), ...(this.#waitingForNextWrite ?? NOBODY)];
    this.failure = error;
    this.#waitingForThisWrite = this.#waitingForNextWrite = undefined;
    this.#outbox?.close();
    this.#host.ledgerFailed();
    const { sweeper, ownership } = this.#host.services;
    if (this.#outbox !== undefined || this.#due !== undefined) sweeper.retry(ownership.shardOf(this.#host.key));
    for (const waiter of waiters) waiter.lost(error);
  }

  /** The grain leaves memory with effects unsent. Its record is due, so a sweep takes them up again. */
  leave(): void {
    if (this.record.outbox !== undefined)
      this.failed(new MillraceError('SILO_UNAVAILABLE', `${this.#host.label} has left this silo's memory.`));
  }

  get #records(): Records {
    const { type, services } = this.#host;
    return type.class === undefined ? services.stores.homeOf(type.name) : type.records;
  }

  #checkRoom({ effectBytes }: Draft): void {
    const unsent = this.#outbox?.bytes ?? 0;
    // A state that lives in another store joins the outbox only as the draft is applied.
    const limit = this.record.hasOutsideStates ? 2 * MAX_UNSENT_BYTES + effectBytes : MAX_OUTBOX_BYTES;
    if (unsent + effectBytes <= limit) return;
    const message = `${this.#host.label} has ${unsent} bytes of publishes still to send, and no room for more.`;
    throw new MillraceError('OVERLOADED', message);
  }

  #newOutbox(): Outbox {
    const host = this.#host;
    const { services } = host;
    return new Outbox(this.record, {
      get label() {
        return host.label;
      },
      logger: services.logger,
      destinationOf,
      send: (effects) => sendEffects(services, host.address, effects),
      changed: () => {
        this.changed();
        host.resume();
      },
      stalled: (stalled) => {
        services.sweeper.stalledOutboxes += stalled ? 1 : -1;
        // A grain that has gone quiet is no longer watched, and has to be again for its next write.
        services.scheduler.schedule(host);
      },
    });
  }

  #submit(): void {
    this.#records.submit(this, !this.#awaited && this.record.outbox === undefined);
  }
}
