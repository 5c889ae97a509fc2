import type { EffectHandler } from '../grains/record-format.ts';
import { EFFECT_OVERHEAD } from '../grains/record-format.ts';
import type { Records } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import { allFinished } from '../waiting.ts';
import { dropCursors } from './cursors.ts';
import type { ExplicitSubscriptions } from './explicit.ts';
import { removeEntry, storeEntry } from './explicit.ts';
import { subscriptionWeight } from './record-sections.ts';
import type { StoredSubscription } from './subscription.ts';

/** A change to the pub/sub store. */
export type SubscriptionEffect =
  | { readonly kind: 'subscribe'; readonly subscription: StoredSubscription }
  | { readonly kind: 'unsubscribe'; readonly provider: string; readonly id: string };

/** `explicitOf` gives nothing for a provider that a deploy has removed, which its part of the pub/sub store outlives. */
export function subscriptionEffects(
  records: Records,
  explicitOf: (provider: string) => ExplicitSubscriptions | undefined,
): EffectHandler<SubscriptionEffect> {
  const carryOut = (grain: GrainAddress, effect: SubscriptionEffect): Promise<unknown> =>
    effect.kind === 'subscribe'
      ? (explicitOf(effect.subscription.provider)?.add(effect.subscription, grain) ??
        storeEntry(records, effect.subscription, grain))
      : (explicitOf(effect.provider)?.remove(effect.id) ?? removeEntry(records, effect.provider, effect.id));
  return {
    kinds: ['subscribe', 'unsubscribe'],
    weight: (effect) => (effect.kind === 'subscribe' ? subscriptionWeight(effect.subscription) : EFFECT_OVERHEAD),
    destinationOf: () => 'pub/sub store',
    applied(effect, record) {
      if (effect.kind === 'unsubscribe') dropCursors(record, effect.id);
    },
    async send(grain, effects) {
      // A subscription that has ended already is not begun, or its announcement could overtake that of its end.
      const ended = new Set(effects.flatMap((effect) => (effect.kind === 'unsubscribe' ? effect.id : [])));
      const wanted = effects.filter((effect) => effect.kind !== 'subscribe' || !ended.has(effect.subscription.id));
      await allFinished(wanted.map((effect) => carryOut(grain, effect)));
      return { done: effects };
    },
  };
}
