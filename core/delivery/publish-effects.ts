import { hasCode } from '../errors.ts';
import type { Effect } from '../grains/grain-record.ts';
import type { EffectHandler, Sent } from '../grains/record-format.ts';
import type { Republishing } from '../history/republishing.ts';
import type { Outcome } from '../log/appender.ts';
import { isRefusal } from '../log/appender.ts';
import type { ProviderLog } from '../log/provider-log.ts';
import type { NewEntry } from '../ports/log.ts';
import type { GrainAddress } from '../values/context.ts';
import { unsentLetter, weightInRecord } from './letter.ts';
import type { LetterStore } from './letter-store.ts';

export interface PublishEffect {
  readonly kind: 'publish';
  readonly provider: string;
  readonly entry: NewEntry;
}

export interface PublishParts {
  /** Throws if the silo has no durable provider of that name. */
  logOf(provider: string): ProviderLog;
  /** Whether another silo has the provider, which is then being rolled out and will reach this one. */
  isElsewhere(provider: string): boolean;
  readonly letters: LetterStore;
  readonly republishing: Republishing;
}

/** Sends what grains have published. What can never be sent becomes a dead letter, so that it holds up nothing behind it. */
export class PublishEffects implements EffectHandler<PublishEffect> {
  readonly kinds = ['publish'] as const;
  readonly #parts: PublishParts;

  constructor(parts: PublishParts) {
    this.#parts = parts;
  }

  weight({ entry }: PublishEffect): number {
    return weightInRecord(entry);
  }

  destinationOf({ provider }: PublishEffect): string {
    return provider;
  }

  needsFormat2({ entry }: PublishEffect): boolean {
    return Boolean(entry.headers || entry.tombstone);
  }

  async send(grain: GrainAddress, effects: readonly PublishEffect[]): Promise<Sent> {
    const { logOf, isElsewhere, letters } = this.#parts;
    const { provider } = effects[0] as PublishEffect;
    let outcomes: unknown[];
    let retired = false;
    try {
      outcomes = await this.#append(
        logOf(provider),
        effects.map(({ entry }) => entry),
      );
    } catch (error) {
      retired = hasCode(error, 'UNKNOWN_PROVIDER') ? !isElsewhere(provider) : hasCode(error, 'NOT_SUPPORTED');
      outcomes = effects.map(() => error);
    }
    const done: Effect[] = [];
    const parking: Promise<void>[] = [];
    let error: unknown;
    for (const [index, effect] of effects.entries()) {
      const outcome = outcomes[index];
      if (typeof outcome === 'number') {
        done.push(effect);
      } else if (retired || isRefusal(outcome)) {
        const letter = unsentLetter(provider, grain, effect.entry, outcome, index);
        parking.push(letters.file(letter).then(() => void done.push(effect)));
      } else {
        error ??= outcome;
      }
    }
    if (parking.length > 0) await Promise.allSettled(parking);
    return { done, error };
  }

  /** Leaves out what the log holds already, from before the store was restored. */
  async #append(log: ProviderLog, entries: readonly NewEntry[]): Promise<Outcome[]> {
    const { republishing } = this.#parts;
    if (!log.outlivesStore || !republishing.watchful) return log.appendEach(entries);
    const published = await Promise.all(
      entries.map((entry) => republishing.isPublished(log.name, log.partitionOf(entry.key).number, entry)),
    );
    const outcomes = (await log.appendEach(entries.filter((_, index) => !published[index]))).reverse();
    return published.map((skipped) => (skipped ? 0 : (outcomes.pop() as Outcome)));
  }
}
