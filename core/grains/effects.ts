import { unsentLetter } from '../delivery/letter.ts';
import { hasCode } from '../errors.ts';
import { isRefusal } from '../log/appender.ts';
import type { Services } from '../silo/services.ts';
import { removeEntry, storeEntry } from '../subscriptions/explicit.ts';
import type { GrainAddress } from '../values/context.ts';
import { allFinished } from '../waiting.ts';
import type { Effect } from './grain-record.ts';
import type { Sent } from './outbox.ts';
import { copyOut } from './outside-state.ts';

type Publish = Extract<Effect, { kind: 'publish' }>;

export function destinationOf(effect: Effect): string {
  if (effect.kind === 'publish') return effect.provider;
  if (effect.kind === 'state') return `store ${effect.state[3]}`;
  // These wait for other silos, and a dead letter should not wait with them.
  return effect.kind === 'subscribe' || effect.kind === 'unsubscribe' ? 'pub/sub store' : 'dead letters';
}

/** Makes one attempt at effects that have the same destination. */
export async function sendEffects(services: Services, grain: GrainAddress, effects: readonly Effect[]): Promise<Sent> {
  if (effects[0]?.kind === 'publish') return publish(services, grain, effects as readonly Publish[]);
  // A subscription that has ended already is not begun, or its announcement could overtake that of its end.
  const ended = new Set(effects.flatMap((effect) => (effect.kind === 'unsubscribe' ? effect.id : [])));
  const wanted = effects.filter((effect) => effect.kind !== 'subscribe' || !ended.has(effect.subscription.id));
  // They start in order, and the store's updates keep the order within one key.
  await allFinished(wanted.map((effect) => carryOut(services, grain, effect as Exclude<Effect, Publish>)));
  return { done: effects };
}

/** What can never be sent becomes a dead letter, so that it holds up nothing behind it. */
async function publish(services: Services, grain: GrainAddress, effects: readonly Publish[]): Promise<Sent> {
  const { channels, cluster, letters } = services;
  const { provider } = effects[0] as Publish;
  let outcomes: unknown[];
  let retired = false;
  try {
    outcomes = await channels.durable(provider).sendOutbox(effects.map(({ entry }) => entry));
  } catch (error) {
    const missing = hasCode(error, 'UNKNOWN_PROVIDER');
    // A provider that another silo has is being rolled out, and will reach this one.
    retired = missing
      ? !cluster?.others.some(({ providers }) => providers.includes(provider))
      : hasCode(error, 'NOT_SUPPORTED');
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

async function carryOut(services: Services, grain: GrainAddress, effect: Exclude<Effect, Publish>): Promise<void> {
  const { channels, letters, records } = services;
  switch (effect.kind) {
    case 'state':
      return copyOut(services, grain, effect.state);
    case 'subscribe': {
      // The pub/sub store outlives a provider that a deploy has removed.
      const { subscription } = effect;
      const explicit = channels.find(subscription.provider)?.explicit;
      return explicit === undefined
        ? void (await storeEntry(records, subscription, grain))
        : explicit.add(subscription, grain);
    }
    case 'unsubscribe':
      return (
        channels.find(effect.provider)?.explicit.remove(effect.id) ?? removeEntry(records, effect.provider, effect.id)
      );
    case 'file-letter':
      return letters.file(effect.letter);
    case 'remove-letter':
      return letters.remove(effect.id);
  }
}
