import type { GrainRecord, Section } from '../grains/grain-record.ts';
import type { GrainSubscriber, StoredSubscription } from './subscription.ts';

export function subscriptionWeight({ namespace, key, name, filter, starts }: StoredSubscription): number {
  return 160 + 3 * (namespace.length + key.length + name.length) + (filter?.data.length ?? 0) + 40 * starts.length;
}

export const SUBSCRIPTIONS: Section<readonly StoredSubscription[]> = {
  name: 'subscriptions',
  field: 4,
  empty: [],
  weight: (subscriptions) => subscriptions.reduce((bytes, each) => bytes + subscriptionWeight(each), 0),
};

const FEW_SUBSCRIPTIONS = 16;

/** A record's list is replaced and never changed, so its ids can be remembered by it. */
const subscriptionIds = new WeakMap<readonly StoredSubscription[], Set<string>>();

/** The grain's own record has the last word, since the pub/sub store hears of a change only afterwards. */
export function isSubscribed(record: GrainRecord, subscriber: Pick<GrainSubscriber, 'kind' | 'id'>): boolean {
  if (subscriber.kind === 'implicit') return true;
  const subscriptions = record.get(SUBSCRIPTIONS);
  if (subscriptions.length <= FEW_SUBSCRIPTIONS) return subscriptions.some(({ id }) => id === subscriber.id);
  const ids = subscriptionIds.get(subscriptions) ?? new Set(subscriptions.map(({ id }) => id));
  subscriptionIds.set(subscriptions, ids);
  return ids.has(subscriber.id);
}
