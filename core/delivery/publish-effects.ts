import { hasCode, type MillraceError, wrapError } from '../errors.ts';
import type { Effect } from '../grains/grain-record.ts';
import type { EffectHandler, Sent } from '../grains/record-format.ts';
import type { Republishing } from '../history/republishing.ts';
import type { Outcome } from '../log/appender.ts';
import { isRefusal } from '../log/appender.ts';
import type { Partition } from '../log/partition.ts';
import type { ProviderLog } from '../log/provider-log.ts';
import type { NewEntry } from '../ports/log.ts';
import type { GrainAddress } from '../values/context.ts';
import { unsentLetter, weightInRecord } from './letter.ts';
import type { LetterStore } from './letter-store.ts';

export interface PublishEffect {
  readonly kind: 'publish';
  readonly provider: string;
  readonly entry: NewEntry;
  /** In a log that has epochs: the one under which the partition had reached the entry's floor. */
  readonly epoch?: number;
}

export function publishEffect(provider: string, entry: NewEntry, epoch: number | undefined): PublishEffect {
  return epoch === undefined ? { kind: 'publish', provider, entry } : { kind: 'publish', provider, entry, epoch };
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

  async send(grain: GrainAddress, effects: readonly PublishEffect[], again: boolean): Promise<Sent> {
    const { logOf, isElsewhere, letters } = this.#parts;
    const { provider } = effects[0] as PublishEffect;
    let outcomes: unknown[];
    let retired = false;
    try {
      outcomes = await this.#append(logOf(provider), effects, again);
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
  async #append(log: ProviderLog, effects: readonly PublishEffect[], again: boolean): Promise<Outcome[]> {
    const { republishing } = this.#parts;
    const watchful = log.outlivesStore && republishing.watchful;
    if (!watchful && !again) return log.appendEach(effects.map(({ entry }) => entry));
    const published = await Promise.all(
      effects.map(
        ({ entry }) => watchful && republishing.isPublished(log.name, log.partitionOf(entry.key).number, entry),
      ),
    );
    const entries = again ? await withSurvivingFloors(log, effects) : effects.map(({ entry }) => entry);
    const steps = entries.map((entry, index) => (published[index] ? 0 : entry));
    const outcomes = (await log.appendEach(steps.filter(isEntry))).reverse();
    return steps.map((step) => (isEntry(step) ? (outcomes.pop() as Outcome) : step));
  }
}

const isEntry = (step: NewEntry | Outcome): step is NewEntry => typeof step !== 'number' && !(step instanceof Error);

/**
 * If a partition has lost its tail since a floor was taken, an earlier copy may lie anywhere from the cut on. Where that
 * cannot be found out just now, all of the partition's entries get the error, so that none overtakes another.
 */
async function withSurvivingFloors(
  log: ProviderLog,
  effects: readonly PublishEffect[],
): Promise<(NewEntry | MillraceError)[]> {
  const failures = new Map<Partition, MillraceError>();
  const lowered = async ({ entry, epoch: stored }: PublishEffect): Promise<NewEntry> => {
    const partition = log.partitionOf(entry.key);
    const epoch = stored ?? log.identity.upgradeOf(partition.number)?.[0];
    if (epoch === undefined || !entry.floor) return entry;
    try {
      await partition.bounds();
      const survives = await partition.lineage.survivingEnd(epoch);
      if (survives !== undefined && survives < entry.floor) return { ...entry, floor: survives };
    } catch (error) {
      failures.set(partition, wrapError('LOG_UNAVAILABLE', 'The log failed', error));
    }
    return entry;
  };
  const entries = await Promise.all(effects.map(lowered));
  return entries.map((entry) => failures.get(log.partitionOf(entry.key)) ?? entry);
}
