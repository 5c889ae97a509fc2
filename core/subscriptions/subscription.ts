import { MillraceError } from '../errors.ts';
import type { GrainRecord } from '../grains/grain-record.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Epochs, StartOptions, Starts } from '../log/positions.ts';
import type { Receiver } from '../model/observer.ts';
import { abortSignal, anything, integer, type Rule, rule, shape } from '../options.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { StreamId } from '../ports/log.ts';
import { filterChoice } from '../ports/rules.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Filter, StoredFilter } from './filters.ts';

export const DEFAULT_NAME = 'default';
export const ANONYMOUS = '(anonymous)';
const MAX_LAST = 1_000_000;

/** Options of `subscribe`, `observable` and `events`. */
export interface SubscribeOptions extends StartOptions {
  /** Judges each event before it is delivered. The provider's by default. */
  readonly filter?: FilterChoice | undefined;
  /** Tells a subscriber's subscriptions to one stream apart. Outside a grain it also makes the position durable. */
  readonly name?: string | undefined;
  /** Stops the wait. Outside a grain, it also ends the subscription whenever it aborts. */
  readonly signal?: AbortSignal | undefined;
}

export const subscriptionName: Rule = rule(
  'text of 1 to 4,096 characters',
  (name) => typeof name === 'string' && name.length > 0 && name.length <= 4096 && name.isWellFormed(),
);

const startRules = {
  from: rule(
    "'latest', 'earliest', a Date or a token",
    (from) => typeof from === 'string' || (from instanceof Date && !Number.isNaN(from.getTime())),
  ),
  after: anything,
  last: integer(0, MAX_LAST),
};

function oneStart(options: Rule): Rule {
  return (value, path) => {
    options(value, path);
    const given = Object.keys(startRules).filter((name) => (value as Record<string, unknown>)[name] !== undefined);
    if (given.length > 1)
      throw new MillraceError('INVALID_OPTION', `${path} has ${given.join(' and ')}. Give only one.`);
  };
}

export const startOptions: Rule = oneStart(shape(startRules));
export const subscribeOptions: Rule = oneStart(
  shape({ ...startRules, filter: filterChoice, name: subscriptionName, signal: abortSignal }),
);

/** An explicit subscription, as its grain's record and the pub/sub store hold it. A rewind gives it a new id. */
export interface StoredSubscription extends StreamId {
  readonly id: string;
  readonly provider: string;
  readonly name: string;
  readonly filter: StoredFilter | undefined;
  readonly starts: Starts;
  readonly epochs?: Epochs | undefined;
}

interface SubscriberBase {
  readonly id: string;
  readonly name: string;
  readonly filter: Filter | undefined;
}

export interface ImplicitSubscriber extends SubscriberBase {
  readonly kind: 'implicit';
  readonly type: string;
  readonly namespace: string;
}

export interface ExplicitSubscriber extends SubscriberBase {
  readonly kind: 'explicit';
  readonly stream: StreamId;
  readonly starts: Starts;
  readonly epochs?: Epochs | undefined;
  readonly grain: GrainAddress;
}

export interface OutsideSubscriber extends SubscriberBase {
  readonly kind: 'outside';
  readonly stream: StreamId;
  readonly starts: Starts;
  readonly epochs?: Epochs | undefined;
  readonly observation: Receiver;
  /** A loop pulls its events when it pleases, so neither `drain` nor `stop` waits for it. */
  readonly pulled: boolean;
  /** Hears that it has finished with some events, the last of which is `event`. */
  passed(event: Envelope): void;
}

export type GrainSubscriber = ImplicitSubscriber | ExplicitSubscriber;
export type Subscriber = GrainSubscriber | OutsideSubscriber;

const FEW_SUBSCRIPTIONS = 16;
/** A record's list is replaced and never changed, so its ids can be remembered by it. */
const subscriptionIds = new WeakMap<readonly StoredSubscription[], Set<string>>();

/** The grain's own record has the last word, since the pub/sub store hears of a change only afterwards. */
export function isSubscribed(record: GrainRecord, subscriber: Pick<GrainSubscriber, 'kind' | 'id'>): boolean {
  if (subscriber.kind === 'implicit') return true;
  const { subscriptions } = record;
  if (subscriptions.length <= FEW_SUBSCRIPTIONS) return subscriptions.some(({ id }) => id === subscriber.id);
  const ids = subscriptionIds.get(subscriptions) ?? new Set(subscriptions.map(({ id }) => id));
  subscriptionIds.set(subscriptions, ids);
  return ids.has(subscriber.id);
}

/** What the grain's silo has to know of a subscription. The filter has run already, and goes along only for a dead letter. */
export type SubscriberNote =
  [id: string] | [id: string, name: string, namespace: string, key: string, filter: StoredFilter | undefined];

export function noteOf(subscriber: GrainSubscriber, events: readonly Envelope[]): SubscriberNote {
  if (subscriber.kind === 'implicit') return [subscriber.id];
  const filter = events.some(({ fault }) => fault !== undefined) ? subscriber.filter?.stored : undefined;
  return [subscriber.id, subscriber.name, subscriber.stream.namespace, subscriber.stream.key, filter];
}
