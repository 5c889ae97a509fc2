import { messageOf } from '../errors.ts';
import type { Logger } from '../ports/logger.ts';
import { Condition, recoveryDelayMs, sleep } from '../waiting.ts';
import { type Effect, effectWeight, type GrainRecord } from './grain-record.ts';

/** A grain pauses while this much is unsent, so a log that is down causes back-pressure and not a huge record. */
export const MAX_UNSENT_BYTES = 2 ** 20;
/** An outbox that has got nowhere for this long no longer keeps its grain in memory. */
const STALL_MS = 1000;

/** What came of an attempt: the effects that are finished with, and why the others are not. */
export interface Sent {
  readonly done: readonly Effect[];
  readonly error?: unknown;
}

/** What an outbox needs of its grain. */
export interface OutboxOwner {
  readonly label: string;
  readonly logger: Logger;
  /** Effects with the same destination keep their order. One destination never waits for another. */
  destinationOf(effect: Effect): string;
  send(effects: readonly Effect[]): Promise<Sent>;
  /** Effects have left the record. */
  changed(): void;
  stalled(stalled: boolean): void;
}

/**
 * Carries out a grain's effects once they are durable, oldest first, and then takes them out of its record.
 * A crash in between repeats them, so each is safe to repeat: a publish keeps its id, and the rest are idempotent.
 */
export class Outbox {
  bytes = 0;
  stalled = false;

  readonly #record: GrainRecord;
  readonly #owner: OutboxOwner;
  /** How many of the record's effects are durable, and how many will be once the write in flight is. */
  #durable: number;
  #beingWritten = 0;
  /** The destinations that are being sent to. */
  #sending: string[] = [];
  #closed = false;
  #resting: AbortController | undefined;
  #stallTimer: NodeJS.Timeout | undefined;
  #room: Condition | undefined;

  constructor(record: GrainRecord, owner: OutboxOwner) {
    this.#record = record;
    this.#owner = owner;
    const stored = record.outbox ?? [];
    this.#durable = stored.length;
    for (const effect of stored) this.bytes += effectWeight(effect);
    this.#sendDurable();
  }

  get full(): boolean {
    return this.bytes >= MAX_UNSENT_BYTES;
  }

  async whenRoom(): Promise<void> {
    this.#room ??= new Condition();
    while (this.full && !this.#closed) await this.#room.wait();
  }

  add(effects: readonly Effect[], bytes: number): void {
    this.#record.outbox ??= [];
    for (const effect of effects) this.#record.outbox.push(effect);
    this.bytes += bytes;
  }

  writing(): void {
    this.#beingWritten = this.#record.outbox?.length ?? 0;
  }

  written(): void {
    this.#durable = this.#beingWritten;
    this.#sendDurable();
  }

  /** Whoever next loads the record sends what is left. */
  close(): void {
    this.#closed = true;
    this.#resting?.abort();
    this.#room?.notifyAll();
    this.#watch();
  }

  #sendDurable(): void {
    const effects = this.#record.outbox ?? [];
    for (let index = 0; index < this.#durable; index++) {
      const destination = this.#owner.destinationOf(effects[index] as Effect);
      if (this.#sending.includes(destination)) continue;
      this.#sending = [...this.#sending, destination];
      if (this.#sending.length === 1) this.#watch();
      void this.#sendTo(destination);
    }
  }

  async #sendTo(destination: string): Promise<void> {
    const owner = this.#owner;
    const waiting = (): Effect[] =>
      this.#record.outbox?.filter(
        (effect, index) => index < this.#durable && owner.destinationOf(effect) === destination,
      ) ?? [];
    for (let failures = 0, effects = waiting(); effects.length > 0 && !this.#closed; effects = waiting()) {
      const { done, error } = await owner.send(effects).catch((error: unknown): Sent => ({ done: [], error }));
      if (this.#closed) return;
      if (done.length > 0) this.#forget(done);
      if (done.length > 0) failures = 0;
      if (done.length === effects.length) continue;
      // A store or log that is down reports itself. This names the grain when the trouble lasts.
      if (++failures % 30 === 0)
        owner.logger.warn({ grain: owner.label, error: messageOf(error) }, 'An outbox cannot be sent.');
      this.#resting ??= new AbortController();
      await sleep(recoveryDelayMs(failures), this.#resting.signal);
    }
    this.#sending = this.#sending.filter((other) => other !== destination);
    if (this.#sending.length === 0) this.#watch();
  }

  /** Starts the wait for a stall afresh, or ends it if nothing is being sent. */
  #watch(): void {
    clearTimeout(this.#stallTimer);
    this.#stallTimer =
      this.#sending.length === 0 || this.#closed ? undefined : setTimeout(() => this.#stall(true), STALL_MS);
    if (this.stalled) this.#stall(false);
  }

  #stall(stalled: boolean): void {
    this.stalled = stalled;
    this.#owner.stalled(stalled);
  }

  #forget(sent: readonly Effect[]): void {
    const record = this.#record;
    const gone = sent.length === record.outbox?.length ? undefined : new Set(sent);
    record.outbox = gone && record.outbox?.filter((effect) => !gone.has(effect));
    for (const effect of sent) this.bytes -= effectWeight(effect);
    this.#durable -= sent.length;
    this.#beingWritten -= sent.length;
    if (this.stalled) this.#watch();
    this.#room?.notifyAll();
    this.#owner.changed();
  }
}
