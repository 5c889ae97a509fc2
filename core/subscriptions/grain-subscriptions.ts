import { MillraceError, quote } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import { outsideTurn, type Work } from '../grains/work.ts';
import { uniqueId } from '../hashing.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { StreamId } from '../ports/log.ts';
import type { StreamLocation } from '../streams/publisher.ts';
import { type Awaitable, abortable } from '../waiting.ts';
import {
  DEFAULT_NAME,
  type StartOptions,
  type StoredSubscription,
  type SubscribeOptions,
  startOptions,
  subscribeOptions,
} from './subscription.ts';

/** A stream, with its provider. */
export interface StreamAddress extends StreamId {
  readonly provider: string;
}

/** One explicit subscription of a grain. A change to it commits with the turn that makes it. */
export interface GrainSubscription {
  readonly name: string;
  readonly stream: StreamAddress;
  readonly filter: FilterChoice | undefined;
  /** Nothing more arrives by it. Unsubscribing twice does nothing. */
  unsubscribe(): Promise<void>;
  /** Moves it to another position. Events that it has had arrive, and count, again. */
  rewind(to: StartOptions): Promise<void>;
}

/** Runs an action in a turn of the grain: its running one, or for an administrator a new one. */
export type InTurn = (action: (turn: Work) => Awaitable<void>) => Promise<void>;

/** What tells a grain's subscriptions apart, across rewinds. */
export type Identity = StreamAddress & { readonly name: string };

function hostOf(turn: Work): GrainHost {
  if (turn.host === undefined) throw outsideTurn();
  return turn.host;
}

const current = (turn: Work): readonly StoredSubscription[] => (turn.changes ?? turn.ledger.record).subscriptions;

function find(turn: Work, { provider, namespace, key, name }: Identity): StoredSubscription | undefined {
  return current(turn).find(
    (other) => other.name === name && other.key === key && other.namespace === namespace && other.provider === provider,
  );
}

function add(turn: Work, subscription: StoredSubscription): void {
  const draft = turn.draft();
  draft.stage([{ kind: 'subscribe', subscription }]);
  draft.subscriptions = draft.subscriptions.concat(subscription);
  const { services, address } = hostOf(turn);
  const channel = services.channels.get(subscription.provider);
  if (!channel.durable) channel.explicit.expect(subscription, address);
}

function remove(turn: Work, identity: Identity): void {
  const subscription = find(turn, identity);
  if (subscription === undefined) return;
  const draft = turn.draft();
  draft.stage([{ kind: 'unsubscribe', provider: subscription.provider, id: subscription.id }]);
  draft.subscriptions = draft.subscriptions.filter((other) => other !== subscription);
}

async function rewind(turn: Work, identity: Identity, to: StartOptions): Promise<void> {
  startOptions(to, 'rewind options');
  const { namespace, key, provider, name } = identity;
  const starts = await hostOf(turn).services.channels.get(provider).resolveStart({ namespace, key }, to);
  const subscription = find(turn, identity);
  if (subscription === undefined)
    throw new MillraceError('NOT_FOUND', `The subscription ${quote(name)} has been removed.`);
  // A new id has no cursor, and events still on their way under the old one find themselves unsubscribed.
  remove(turn, identity);
  add(turn, { ...subscription, id: uniqueId(), starts });
}

function handle(turn: Work, subscription: StoredSubscription, inTurn: InTurn): GrainSubscription {
  const { provider, namespace, key, name } = subscription;
  return {
    name,
    stream: { provider, namespace, key },
    filter: hostOf(turn).services.filters.choiceOf(subscription.filter),
    unsubscribe: () => inTurn((later) => remove(later, subscription)),
    rewind: (to) => inTurn((later) => rewind(later, subscription, to)),
  };
}

export function listSubscriptions(turn: Work, inTurn: InTurn): GrainSubscription[] {
  return current(turn).map((subscription) => handle(turn, subscription, inTurn));
}

export async function subscribeGrain(
  turn: Work,
  { channel, id: stream }: Pick<StreamLocation, 'channel' | 'id'>,
  options: SubscribeOptions,
  inTurn: InTurn,
): Promise<GrainSubscription> {
  subscribeOptions(options, 'subscribe options');
  const { filters } = channel.services;
  const filter = filters.check(options.filter);
  const identity = { provider: channel.name, ...stream, name: options.name ?? DEFAULT_NAME };

  if (find(turn, identity) === undefined) {
    const starts = await abortable(options.signal, () => channel.resolveStart(stream, options));
    // The same turn may have subscribed again meanwhile.
    if (find(turn, identity) === undefined) add(turn, { ...identity, id: uniqueId(), filter, starts });
  }
  const subscription = find(turn, identity) as StoredSubscription;
  filters.assertSame(identity.name, subscription.filter, filter);
  return handle(turn, subscription, inTurn);
}
