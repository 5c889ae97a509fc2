import { messageOf } from '../errors.ts';
import type { NewEntry } from '../ports/log.ts';
import { allFinished, recoveryDelayMs, sleep } from '../waiting.ts';
import { type Effect, effectWeight } from './grain-record.ts';
import type { GrainHost } from './host.ts';
import type { Ledger } from './ledger.ts';
import { copyOut } from './outside-state.ts';

/** A grain pauses while this much is unsent, so a log that is down causes back-pressure and not a huge record. */
export const MAX_UNSENT_BYTES = 2 ** 20;

/**
 * Carries out a grain's effects once they are durable, oldest first, and then takes them out of its record.
 * A crash in between repeats them, so each is safe to repeat: a publish keeps its id, and the rest are idempotent.
 */
export class Outbox {
  readonly #host: GrainHost;
  readonly #ledger: Ledger;
  #bytes = 0;
  /** How many of the record's effects are durable, and how many will be once the write in flight is. */
  #durable: number;
  #beingWritten = 0;
  #sending = false;

  constructor(host: GrainHost, ledger: Ledger) {
    this.#host = host;
    this.#ledger = ledger;
    const stored = ledger.record.outbox ?? [];
    this.#durable = stored.length;
    for (const effect of stored) this.#bytes += effectWeight(effect);
    void this.#send();
  }

  get full(): boolean {
    return this.#bytes >= MAX_UNSENT_BYTES;
  }

  add(effects: readonly Effect[], bytes: number): void {
    const { record } = this.#ledger;
    record.outbox ??= [];
    for (const effect of effects) record.outbox.push(effect);
    this.#bytes += bytes;
  }

  writing(): void {
    this.#beingWritten = this.#ledger.record.outbox?.length ?? 0;
  }

  written(): void {
    this.#durable = this.#beingWritten;
    void this.#send();
  }

  async #send(): Promise<void> {
    if (this.#sending) return;
    this.#sending = true;
    const { record } = this.#ledger;
    const { logger, closed } = this.#host.services;
    const wanted = (): boolean => this.#ledger.failure === undefined && !closed.aborted;
    const persist = async (task: () => Promise<unknown>): Promise<void> => {
      for (let failures = 1; wanted(); failures++) {
        try {
          await task();
          return;
        } catch (error) {
          // A store or log that is down reports itself. This names the grain when the trouble lasts.
          if (failures % 30 === 0)
            logger.warn({ grain: this.#host.label, error: messageOf(error) }, 'An outbox cannot be sent.');
          await sleep(recoveryDelayMs(failures), closed);
        }
      }
    };
    while (this.#durable > 0 && wanted()) {
      const effects = record.outbox?.slice(0, this.#durable) ?? [];
      await Promise.all(this.#tasksFor(effects).map(persist));
      if (wanted()) this.#forget(effects);
    }
    this.#sending = false;
  }

  /** One task for each provider and one for the store, so that one that is down makes no other repeat its part. */
  #tasksFor(effects: readonly Effect[]): (() => Promise<unknown>)[] {
    const publishes = new Map<string, NewEntry[]>();
    const others: Exclude<Effect, { kind: 'publish' }>[] = [];
    for (const effect of effects) {
      if (effect.kind !== 'publish') others.push(effect);
      else if (!publishes.get(effect.provider)?.push(effect.entry)) publishes.set(effect.provider, [effect.entry]);
    }
    const { channels } = this.#host.services;
    const tasks = [...publishes].map(
      ([provider, entries]) =>
        (): Promise<unknown> =>
          channels.durable(provider).append(entries),
    );
    // They start in order, and the store's updates keep the order within one key.
    if (others.length > 0) tasks.push(() => allFinished(others.map((effect) => this.#carryOut(effect))));
    return tasks;
  }

  async #carryOut(effect: Exclude<Effect, { kind: 'publish' }>): Promise<void> {
    const { services, address } = this.#host;
    switch (effect.kind) {
      case 'state':
        return copyOut(services, address, effect.state);
      case 'subscribe':
        return services.channels.get(effect.subscription.provider).explicit.add(effect.subscription, address);
      case 'unsubscribe':
        return services.channels.get(effect.provider).explicit.remove(effect.id);
      case 'file-letter':
        return services.letters.file(effect.letter);
      case 'remove-letter':
        return services.letters.remove(effect.id);
    }
  }

  #forget(sent: readonly Effect[]): void {
    const { record } = this.#ledger;
    record.outbox?.splice(0, sent.length);
    if (record.outbox?.length === 0) record.outbox = undefined;
    for (const effect of sent) this.#bytes -= effectWeight(effect);
    this.#durable -= sent.length;
    this.#beingWritten -= sent.length;
    this.#ledger.changed();
    this.#host.resume();
  }
}
