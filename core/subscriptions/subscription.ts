import { MillraceError } from '../errors.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Epochs, StartOptions, Starts } from '../log/positions.ts';
import { abortSignal, anything, integer, longName, type Rule, rule, shape } from '../options.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { StreamId } from '../ports/log.ts';
import { filterChoice } from '../ports/rules.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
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
  shape({ ...startRules, filter: filterChoice, name: longName, signal: abortSignal }),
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

/** What the grain's silo has to know of a subscription. The filter has run already, and goes along only for a dead letter. */
export type SubscriberNote =
  [id: string] | [id: string, name: string, namespace: string, key: string, filter: StoredFilter | undefined];

export function noteOf(subscriber: GrainSubscriber, events: readonly Envelope[]): SubscriberNote {
  if (subscriber.kind === 'implicit') return [subscriber.id];
  const filter = events.some(({ fault }) => fault !== undefined) ? subscriber.filter?.stored : undefined;
  return [subscriber.id, subscriber.name, subscriber.stream.namespace, subscriber.stream.key, filter];
}

/** Takes events from a lane: an observer in this process, or a client's stand-in. */
export interface Receiver {
  /** How many of the events from `index` on go into one call. */
  span(events: readonly Envelope[], index: number, limit: number): number;
  /** Hands over `count` events, as `span` gave it, and returns what the handler returns. */
  deliver(
    events: readonly Envelope[],
    index: number,
    count: number,
    subscription: string,
    attempt: number,
    context: ValueContext,
  ): unknown;
}
