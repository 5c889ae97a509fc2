import type { Activation } from '../grains/activation.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Starts } from '../log/positions.ts';
import type { Publication } from '../log/publication.ts';
import { Sequencer } from '../log/sequencer.ts';
import type { StreamId } from '../ports/log.ts';
import type { DurableProvider } from '../ports/provider.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import type { OutsideSubscriber, SubscribeOptions } from '../subscriptions/subscription.ts';
import type { Listener } from './outside-subscription.ts';
import { OutsideSubscription } from './outside-subscription.ts';

/** What subscriptions outside grains use. */
export interface ListenerParts {
  /** Where named ones keep their positions. */
  readonly records: Records;
  readonly lifetime: Lifetime;
}

/** A provider as a running silo has it: the way in for its events, and the way out to all who subscribe to them. */
export abstract class Channel {
  readonly name: string;
  readonly subscriptions: ProviderSubscriptions;
  /** The open handles of code outside grains. A named one is also under its record's key. */
  readonly handles = new Set<OutsideSubscription>();
  readonly named = new Map<string, Promise<OutsideSubscription>>();
  readonly sequencer = new Sequencer();
  readonly #listenerParts: ListenerParts;

  constructor(subscriptions: ProviderSubscriptions, listenerParts: ListenerParts) {
    this.name = subscriptions.provider;
    this.subscriptions = subscriptions;
    this.#listenerParts = listenerParts;
  }

  get durable(): boolean {
    return this.subscriptions.durable;
  }

  /** Subscribes code outside grains. */
  listen(stream: StreamId, listener: Listener, options: SubscribeOptions): Promise<OutsideSubscription> {
    return OutsideSubscription.open(this.#listenerParts, { channel: this, id: stream }, listener, options);
  }

  /** Forgets the position of a named subscription that is not open. */
  forget({ namespace, key }: StreamId, name: string): Promise<void> {
    return this.#listenerParts.records.remove(recordKeys.named(this.name, namespace, key, name));
  }

  /** What its log can hold beside an item. */
  abstract readonly writes: DurableProvider['writes'];
  /** Its log's tag, as tokens carry it, if it has a log. */
  abstract get tag(): number | undefined;

  /** Resolves with a token, or for a batch an array of them. */
  abstract publish(publication: Publication): Promise<unknown>;
  abstract publishFromGrain(publication: Publication, activation: Activation): Promise<void>;

  /** A listener has joined its index. It needs what lies between its start and the live feed. */
  abstract joined(subscriber: OutsideSubscriber): void;
  /** A listener has left its index, and gets nothing more. */
  abstract left(subscriber: OutsideSubscriber): void;
  /** Where the subscriber would have to begin again to miss nothing. */
  abstract progressOf(subscriber: OutsideSubscriber): Starts;

  /** Connects and loads, but delivers nothing yet. */
  abstract open(): Promise<void>;
  abstract start(): Promise<void>;
  /** Every event that the channel knows of has been handled. */
  abstract get settled(): boolean;
  /** No handler outside a grain is running. */
  abstract get quiet(): boolean;
  /** Stops handing out events. Running handlers finish, and grains may still publish. */
  abstract halt(): Promise<void>;
  /** Stores how far each subscriber has got. */
  abstract checkpoint(): Promise<void>;
  abstract close(): Promise<void>;
}
