import { MillraceError } from '../errors.ts';
import type { Logger } from '../ports/logger.ts';
import type { Due, RecordWrite } from '../ports/store.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { PendingWrite, Records } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import { Draft } from './draft.ts';
import { GrainRecord } from './grain-record.ts';
import type { DueIndex, GrainStorage, Lease } from './grain-storage.ts';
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
}

/** What a ledger needs of the grain in memory. */
export interface LedgerOwner {
  readonly key: string;
  readonly address: GrainAddress;
  readonly label: string;
  /** It has been told to leave memory. */
  readonly leaving: boolean;
  readonly type: {
    readonly name: string;
    readonly storage: GrainStorage;
    readonly lease: Lease;
    readonly dueIndex: DueIndex;
    readonly logger: Logger;
  };
  /** Something that held the grain up has changed. */
  resume(): void;
  /** The same, for a grain that may have gone quiet. */
  wake(): void;
  ledgerFailed(): void;
}

/**
 * Commits a grain's turns. One write is in flight at a time while the grain goes on, and the next write carries all
 * that has piled up, so a busy grain is not held to one turn a flush.
 */
export class Ledger implements PendingWrite {
  readonly record: GrainRecord;
  /** Once set, this ledger is finished, and the grain is read from the store afresh. */
  failure: MillraceError | undefined;
  readonly #host: LedgerOwner;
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

  constructor(host: LedgerOwner, record: GrainRecord = new GrainRecord(), version = 0, fence = 0) {
    this.#host = host;
    this.#fence = fence;
    this.#version = version;
    this.record = record;
    if (record.outbox !== undefined) this.#outbox = this.#newOutbox();
  }

  /** Reads a grain's record, and starts sending whatever effects it still holds. */
  static async load(host: LedgerOwner, fence: number): Promise<Ledger> {
    const { storage } = host.type;
    const stored = await storage.read(host.key);
    const record = stored === undefined ? new GrainRecord() : storage.format.decode(stored);
    if (record.hasOutsideStates) await readIn(storage.stores, host.address, record);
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
    return this.outboxFull && !(this.#host.leaving && this.#outbox?.stalled);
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

  /** Those that wait for the store, oldest first. */
  get waiters(): readonly CommitWaiter[] {
    const [current, next] = [this.#waitingForThisWrite, this.#waitingForNextWrite];
    return current === undefined || next === undefined ? (current ?? next ?? NOBODY) : [...current, ...next];
  }

  /** Where a turn's changes go until they are accepted. */
  newDraft(): Draft {
    return new Draft(this.record, this.#host.type.storage.format);
  }

  prepare(): RecordWrite | undefined {
    if (this.failure !== undefined) return undefined;
    const { type, key } = this.#host;
    const { format } = type.storage;
    this.#dirty = this.#awaited = false;
    this.#writing = true;
    this.#waitingForThisWrite = this.#waitingForNextWrite;
    this.#waitingForNextWrite = undefined;
    this.#outbox?.writing();
    // Unsent effects make the record due at once, so that they are found after a crash even if nothing wakes the grain.
    const at = this.record.outbox === undefined ? format.dueAt(this.record) : 0;
    const due = at === Number.POSITIVE_INFINITY ? undefined : { shard: type.lease.shardOf(key), at };
    this.#due = due;
    return {
      key: recordKeys.grain(type.name, key),
      version: this.#version,
      fence: this.#fence,
      value: format.encode(this.record, type.name, key),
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
    const { lease, storage, dueIndex } = this.#host.type;
    if (lease.awaitsLease(this)) return;
    const waiters = this.#waitingForThisWrite;
    this.#version++;
    this.#writing = false;
    this.#waitingForThisWrite = undefined;
    if (this.#dirty) this.#submit();
    this.#outbox?.written();
    if (this.#due !== undefined) {
      const dueAt = storage.format.dueAt(this.record);
      if (dueAt !== Number.POSITIVE_INFINITY) dueIndex.expect(this.#due.shard, this.#due.at || dueAt);
    }
    this.#due = undefined;
    if (waiters !== undefined) for (const waiter of waiters) waiter.committed();
    this.#host.resume();
  }

  failed(error: MillraceError): void {
    if (this.failure !== undefined) return;
    const { waiters } = this;
    this.failure = error;
    this.#waitingForThisWrite = this.#waitingForNextWrite = undefined;
    this.#outbox?.close();
    this.#host.ledgerFailed();
    const { dueIndex, lease } = this.#host.type;
    if (this.#outbox !== undefined || this.#due !== undefined) dueIndex.retry(lease.shardOf(this.#host.key));
    for (const waiter of waiters) waiter.lost(error);
  }

  /** The grain leaves memory with effects unsent. Its record is due, so a sweep takes them up again. */
  leave(): void {
    if (this.record.outbox !== undefined)
      this.failed(new MillraceError('SILO_UNAVAILABLE', `${this.#host.label} has left this silo's memory.`));
  }

  get #records(): Records {
    return this.#host.type.storage.records;
  }

  #checkRoom({ effectBytes }: Draft): void {
    const unsent = this.#outbox?.bytes ?? 0;
    // A state that lives in another store joins the outbox only as the draft is applied.
    const limit = this.record.hasOutsideStates ? 2 * MAX_UNSENT_BYTES + effectBytes : MAX_OUTBOX_BYTES;
    if (unsent + effectBytes <= limit) return;
    const message = `${this.#host.label} has ${unsent} bytes still to send, and no room for more.`;
    throw new MillraceError('OVERLOADED', message);
  }

  #newOutbox(): Outbox {
    const host = this.#host;
    const { storage, logger, dueIndex } = host.type;
    return new Outbox(this.record, storage.format, logger, {
      address: host.address,
      get label() {
        return host.label;
      },
      changed: () => {
        this.changed();
        host.resume();
      },
      stalls: dueIndex.stalls,
      stallChanged: () => host.wake(),
    });
  }

  #submit(): void {
    this.#records.submit(this, !this.#awaited && this.record.outbox === undefined);
  }
}
