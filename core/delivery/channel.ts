import type { Epochs, StartOptions, Starts } from '../log/positions.ts';
import type { Publication } from '../log/publication.ts';
import { Sequencer } from '../log/sequencer.ts';
import type { Activation } from '../model/activation.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { StreamId } from '../ports/log.ts';
import type { Services } from '../silo/services.ts';
import { ExplicitSubscriptions } from '../subscriptions/explicit.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import { SubscriberIndex } from '../subscriptions/subscriber-index.ts';
import type { OutsideSubscriber } from '../subscriptions/subscription.ts';
import type { OutsideSubscription } from './outside-subscription.ts';

/** A provider as a running silo has it: the way in for its events, and all who subscribe to them. */
export abstract class Channel {
  readonly services: Services;
  readonly name: string;
  readonly defaultFilter: FilterChoice | undefined;
  readonly implicit: ImplicitRouter[] = [];
  readonly explicit: ExplicitSubscriptions;
  readonly outside = new SubscriberIndex<OutsideSubscriber>();
  /** The open handles of code outside grains. A named one is also under its record's key. */
  readonly handles = new Set<OutsideSubscription>();
  readonly named = new Map<string, Promise<OutsideSubscription>>();
  readonly sequencer = new Sequencer();

  constructor(services: Services, name: string, defaultFilter: FilterChoice | undefined) {
    this.services = services;
    this.name = name;
    this.defaultFilter = defaultFilter;
    const { records, filters, cluster } = services;
    this.explicit = new ExplicitSubscriptions({
      provider: name,
      records,
      filterOf: (stored) => filters.restore(stored, defaultFilter),
      partitionsOf: (subscription) => this.currentPartitionsOf(subscription),
      tellAll: cluster && ((operation, payload) => cluster.tellAll(name, operation, payload)),
    });
  }

  /** The partitions that may hold a stream's events, those that were added a moment ago included. */
  protected async currentPartitionsOf(_stream: StreamId): Promise<number[]> {
    return [];
  }

  /** What tells later whether the log still holds all that lay before these positions. */
  epochsOf(_starts: Starts): Epochs | undefined {
    return undefined;
  }

  /** The same positions, each moved back to where the log was cut if it has lost its tail since. */
  async surviving(starts: Starts, _epochs: Epochs | undefined): Promise<Starts> {
    return starts;
  }

  abstract readonly durable: boolean;

  /** Resolves with a token, or for a batch an array of them. */
  abstract publish(publication: Publication): Promise<unknown>;
  abstract publishFromGrain(publication: Publication, activation: Activation): Promise<void>;

  /** Where a subscription that is made now begins. */
  abstract resolveStart(stream: StreamId, options: StartOptions): Promise<Starts>;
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
