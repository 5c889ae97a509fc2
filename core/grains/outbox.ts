import { messageOf } from '../errors.ts';
import type { Logger } from '../ports/logger.ts';
import type { GrainAddress } from '../values/context.ts';
import { Condition, recoveryDelayMs, sleep } from '../waiting.ts';
import type { Effect, GrainRecord } from './grain-record.ts';
import type { RecordFormat, Sent } from './record-format.ts';
import type { Stalls } from './stalls.ts';
import { STALL_MS } from './stalls.ts';

/** A grain pauses while this much is unsent, so a log that is down causes back-pressure and not a huge record. */
export const MAX_UNSENT_BYTES = 2 ** 20;

/** What an outbox needs of its grain. */
export interface OutboxOwner {
  readonly address: GrainAddress;
  readonly label: string;
  /** Effects have left the record. */
  changed(): void;
  readonly stalls: Stalls;
  stallChanged(): void;
}

/**
 * Carries out a grain's effects once they are durable, oldest first, and then takes them out of its record.
 * A crash in between repeats them.
 */
export class Outbox {
  bytes = 0;
  stalled = false;

  readonly #record: GrainRecord;
  readonly #format: RecordFormat;
  readonly #logger: Logger;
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

  constructor(record: GrainRecord, format: RecordFormat, logger: Logger, owner: OutboxOwner) {
    this.#format = format;
    this.#logger = logger;
    this.#record = record;
    this.#owner = owner;
    const stored = record.outbox ?? [];
    this.#durable = stored.length;
    this.bytes = format.weightOf(stored);
    this.#sendDurable(true);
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

  #destinationOf(effect: Effect): string {
    return this.#format.handlerOf(effect).destinationOf(effect);
  }

  #sendDurable(loaded = false): void {
    const effects = this.#record.outbox ?? [];
    for (let index = 0; index < this.#durable; index++) {
      const destination = this.#destinationOf(effects[index] as Effect);
      if (this.#sending.includes(destination)) continue;
      this.#sending = [...this.#sending, destination];
      if (this.#sending.length === 1) this.#watch();
      void this.#sendTo(destination, loaded);
    }
  }

  async #sendTo(destination: string, loaded: boolean): Promise<void> {
    const owner = this.#owner;
    let again = loaded;
    const waiting = (): Effect[] =>
      this.#record.outbox?.filter(
        (effect, index) => index < this.#durable && this.#destinationOf(effect) === destination,
      ) ?? [];
    for (let failures = 0, effects = waiting(); effects.length > 0 && !this.#closed; effects = waiting()) {
      const sentAt = performance.now();
      const { done, error } = await this.#format
        .handlerOf(effects[0] as Effect)
        .send(owner.address, effects, again)
        .catch((error: unknown): Sent => ({ done: [], error }));
      const tookMs = performance.now() - sentAt;
      if (done.length > 0 && tookMs > STALL_MS) owner.stalls.wasSlow(tookMs);
      again = done.length < effects.length;
      if (this.#closed) return;
      if (done.length > 0) {
        this.#forget(done);
        failures = 0;
      }
      if (done.length === effects.length) continue;
      // A store or log that is down reports itself. This names the grain when the trouble lasts.
      if (++failures % 30 === 0)
        this.#logger.warn({ grain: owner.label, error: messageOf(error) }, 'An outbox cannot be sent.');
      this.#resting ??= new AbortController();
      await sleep(recoveryDelayMs(failures), this.#resting.signal);
    }
    this.#sending = this.#sending.filter((other) => other !== destination);
    if (this.#sending.length === 0) this.#watch();
  }

  /** Starts the wait for a stall afresh, or ends it if nothing is being sent. */
  #watch(): void {
    clearTimeout(this.#stallTimer);
    const waits = this.#sending.length > 0 && !this.#closed;
    this.#stallTimer = waits ? setTimeout(() => this.#stall(true), this.#owner.stalls.limitMs) : undefined;
    this.#stall(false);
  }

  #stall(stalled: boolean): void {
    if (stalled === this.stalled) return;
    this.stalled = stalled;
    this.#owner.stalls.count += stalled ? 1 : -1;
    this.#owner.stallChanged();
  }

  #forget(sent: readonly Effect[]): void {
    const record = this.#record;
    const gone = sent.length === record.outbox?.length ? undefined : new Set(sent);
    record.outbox = gone && record.outbox?.filter((effect) => !gone.has(effect));
    this.bytes -= this.#format.weightOf(sent);
    this.#durable -= sent.length;
    this.#beingWritten -= sent.length;
    if (this.stalled) this.#watch();
    this.#room?.notifyAll();
    this.#owner.changed();
  }
}
