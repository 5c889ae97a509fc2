import { setImmediate as nextTick } from 'node:timers/promises';
import { MillraceError, quote } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import { perform } from '../grains/task-turn.ts';
import { outsideTurn, type Work } from '../grains/work.ts';
import { uniqueId } from '../hashing.ts';
import type { AsOf, StartOptions } from '../log/positions.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { StreamId } from '../ports/log.ts';
import { encodeValue } from '../values/codec.ts';
import { abortable } from '../waiting.ts';
import type { SubscriptionEffect } from './effects.ts';
import type { Filters } from './filters.ts';
import type { ProviderSubscriptions } from './provider-subscriptions.ts';
import { SUBSCRIPTIONS } from './record-sections.ts';
import { type Beginning, type RestoreParts, Resubscribing } from './resubscribing.ts';
import type { StoredSubscription, SubscribeOptions } from './subscription.ts';
import { DEFAULT_NAME, startOptions, subscribeOptions } from './subscription.ts';

const CHANGES_BETWEEN_PAUSES = 64;

/** A stream, with its provider. */
export interface StreamAddress extends StreamId {
  /** The provider's name in `startSilo({ providers })`. */
  readonly provider: string;
}

/** One explicit subscription of a grain. A change to it commits with the turn that makes it. */
export interface GrainSubscription {
  /** Tells the grain's subscriptions to one stream apart. */
  readonly name: string;
  readonly stream: StreamAddress;
  /** The filter that it was given. Without one, the provider's applies. */
  readonly filter: FilterChoice | undefined;
  /** Nothing more arrives by it. Unsubscribing twice does nothing. */
  unsubscribe(): Promise<void>;
  /** Moves it to another position. Events that it has had arrive, and count, again. */
  rewind(to: StartOptions): Promise<void>;
}

export type Description = Pick<GrainSubscription, 'name' | 'stream' | 'filter'>;

/** A stream and a name tell a grain's subscriptions apart, across rewinds. */
export type Command =
  | { readonly action: 'list' }
  | { readonly action: 'add'; readonly stream: StreamAddress; readonly options: SubscribeOptions }
  | { readonly action: 'remove'; readonly stream: StreamAddress; readonly name: string }
  | { readonly action: 'rewind'; readonly stream: StreamAddress; readonly name: string; readonly to: StartOptions };

/** Has a command executed in a turn of the grain: its running one, or for an administrator a new one. */
export type Commander = (command: Command) => Promise<Description[]>;

export function handleOf(description: Description, commander: Commander): GrainSubscription {
  const { name } = description;
  const stream = { ...description.stream };
  return {
    ...description,
    unsubscribe: async () => void (await commander({ action: 'remove', stream, name })),
    rewind: async (to) => void (await commander({ action: 'rewind', stream, name, to })),
  };
}

function hostOf(turn: Work): GrainHost {
  if (turn.host === undefined) throw outsideTurn();
  return turn.host;
}

function find(turn: Work, { provider, namespace, key }: StreamAddress, name: string): StoredSubscription | undefined {
  return turn
    .read(SUBSCRIPTIONS)
    .find(
      (other) =>
        other.name === name && other.key === key && other.namespace === namespace && other.provider === provider,
    );
}

function remove(turn: Work, subscription: StoredSubscription | undefined): void {
  if (subscription === undefined) return;
  const draft = turn.draft();
  draft.stage<SubscriptionEffect>([{ kind: 'unsubscribe', provider: subscription.provider, id: subscription.id }]);
  draft.set(
    SUBSCRIPTIONS,
    draft.get(SUBSCRIPTIONS).filter((other) => other !== subscription),
  );
}

/** Changes a grain's explicit subscriptions, within its turns. */
export class SubscriptionCommands {
  readonly #filters: Filters;
  readonly #subscriptionsOf: (provider: string) => ProviderSubscriptions;
  readonly #resubscribing: Resubscribing;

  constructor(filters: Filters, subscriptionsOf: (provider: string) => ProviderSubscriptions, restores: RestoreParts) {
    this.#resubscribing = new Resubscribing(restores);
    this.#filters = filters;
    this.#subscriptionsOf = subscriptionsOf;
  }

  /** Gives the subscriptions that the command lists or adds. */
  async execute(turn: Work, command: Command): Promise<Description[]> {
    if (command.action === 'list') return this.describeAll(turn);
    // Each change looks through the list, and a loop of them would otherwise run in microtasks from end to end.
    if (turn.read(SUBSCRIPTIONS).length % CHANGES_BETWEEN_PAUSES === CHANGES_BETWEEN_PAUSES - 1) await nextTick();
    if (command.action === 'add') return [this.describe(await this.#subscribe(turn, command.stream, command.options))];
    if (command.action === 'remove') this.#remove(turn, find(turn, command.stream, command.name));
    else await this.#rewind(turn, command.stream, command.name, command.to);
    return [];
  }

  /** Runs an administrator's command in a turn of its own, and gives the result encoded. */
  administer(host: GrainHost, command: Command): Promise<Uint8Array> {
    return perform(host, { activate: false, title: 'The change of subscriptions' }, async (turn) =>
      encodeValue(await this.execute(turn, command), host.classes, 'subscriptions'),
    );
  }

  describeAll(turn: Work): Description[] {
    return turn.read(SUBSCRIPTIONS).map((subscription) => this.describe(subscription));
  }

  describe({ provider, namespace, key, name, filter }: StoredSubscription): Description {
    return { name, stream: { provider, namespace, key }, filter: this.#filters.choiceOf(filter) };
  }

  #remove(turn: Work, subscription: StoredSubscription | undefined): void {
    if (subscription !== undefined) this.#resubscribing.ended(turn, subscription);
    remove(turn, subscription);
  }

  async #startOf(
    stream: StreamAddress,
    options: StartOptions,
    asOf: AsOf | undefined,
  ): Promise<Pick<StoredSubscription, 'starts' | 'epochs'>> {
    const { positions } = this.#subscriptionsOf(stream.provider);
    const starts = await positions.resolveStart(stream, options, asOf);
    const epochs = positions.epochsOf(starts);
    return epochs === undefined ? { starts } : { starts, epochs };
  }

  #beginning(turn: Work, stream: StreamAddress, name: string, replaced?: StoredSubscription): Beginning {
    if (!this.#subscriptionsOf(stream.provider).durable) return { id: uniqueId() };
    return this.#resubscribing.beginning(turn, hostOf(turn).address, { ...stream, name }, replaced);
  }

  async #add(turn: Work, subscription: StoredSubscription): Promise<void> {
    const draft = turn.draft();
    draft.stage<SubscriptionEffect>([{ kind: 'subscribe', subscription }]);
    draft.set(SUBSCRIPTIONS, draft.get(SUBSCRIPTIONS).concat(subscription));
    const { durable, explicit } = this.#subscriptionsOf(subscription.provider);
    if (!durable) await explicit.expect(subscription, hostOf(turn).address);
  }

  async #rewind(turn: Work, stream: StreamAddress, name: string, to: StartOptions): Promise<void> {
    startOptions(to, 'rewind options');
    const { id, asOf } = this.#beginning(turn, stream, name, find(turn, stream, name));
    const start = await this.#startOf(stream, to, asOf);
    const subscription = find(turn, stream, name);
    if (subscription === undefined)
      throw new MillraceError('NOT_FOUND', `The subscription ${quote(name)} has been removed.`);
    // A new id has no cursor, and events still on their way under the old one find themselves unsubscribed.
    this.#remove(turn, subscription);
    await this.#add(turn, { ...subscription, id, ...start });
  }

  async #subscribe(turn: Work, stream: StreamAddress, options: SubscribeOptions): Promise<StoredSubscription> {
    subscribeOptions(options, 'subscribe options');
    hostOf(turn).type.assertStateful('subscribe');
    const filter = this.#filters.check(options.filter);
    const { name = DEFAULT_NAME, signal } = options;
    let subscription = find(turn, stream, name);
    if (subscription === undefined) {
      const { id, asOf } = this.#beginning(turn, stream, name);
      const start = await abortable(signal, () => this.#startOf(stream, options, asOf));
      // The same turn may have subscribed again meanwhile.
      subscription = find(turn, stream, name);
      if (subscription === undefined) {
        subscription = { ...stream, name, id, filter, ...start };
        await this.#add(turn, subscription);
      }
    }
    this.#filters.assertSame(name, subscription.filter, filter);
    return subscription;
  }
}
