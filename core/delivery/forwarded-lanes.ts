// Deliveries whose grain is on another silo than the one that reads, or publishes, their events.

import { MillraceError } from '../errors.ts';
import { Moved } from '../grains/moved.ts';
import type { Envelope } from '../log/envelope.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import type { GrainSubscriber, SubscriberNote } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Channels } from './channels.ts';
import type { ConsumerParts } from './consumer-parts.ts';
import type { DurableChannel } from './durable-channel.ts';
import { GrainConsumer } from './grain-consumer.ts';
import { type Feeder, Lane } from './lane.ts';
import type { DeliveryRequest } from './other-silos.ts';
import type { Retries } from './retries.ts';
import { SimpleGrainDelivery } from './simple-delivery.ts';

function subscriberOf(
  { filters, implicit }: ProviderSubscriptions,
  grain: GrainAddress,
  note: SubscriberNote,
): GrainSubscriber {
  if (note.length !== 1) {
    const [id, name, namespace, key, filter] = note;
    return {
      kind: 'explicit',
      id,
      name,
      filter: filters.restore(filter),
      stream: { namespace, key },
      starts: [],
      grain,
    };
  }
  const router = implicit.find(({ id, type }) => id === note[0] && type === grain.type);
  if (router !== undefined) return router;
  // In a rolling deploy this silo's code would have no observer, so the events wait for it to be replaced.
  throw new MillraceError(
    'SILO_UNAVAILABLE',
    `The silo that has this ${grain.type} does not know that subscription yet.`,
  );
}

/** One batch of another lane's events. It ends when they are all confirmed, or when the rest must go elsewhere. */
class ForwardedLane implements Feeder {
  readonly #lane: Lane;
  readonly #grain: GrainAddress;
  readonly #abandoned: AbortSignal | undefined;
  readonly #total: number;
  readonly #end: (confirmed: number, moved: Moved | undefined) => void;
  #moved: Moved | undefined;

  constructor(
    { subscriptions, consumerParts }: DurableChannel,
    grain: GrainAddress,
    request: DeliveryRequest,
    end: (confirmed: number, moved: Moved | undefined) => void,
  ) {
    const subscriber = subscriberOf(subscriptions, grain, request.payload);
    this.#grain = grain;
    this.#abandoned = request.abandoned;
    this.#end = end;
    this.#lane = new Lane(
      this,
      subscriber,
      grain.key,
      (lane) => new GrainConsumer(consumerParts, lane, subscriber, grain, (moved) => this.#leave(moved)),
    );
    this.#total = request.events.length;
  }

  start(events: readonly Envelope[]): void {
    this.#lane.pushAll(events);
    this.progressed();
  }

  retriesAt(subscription: string, key: string, partition: number): Retries | undefined {
    const { subscriber, events, consumer } = this.#lane;
    const own = subscriber.id === subscription && this.#grain.key === key && events[0]?.origin.partition === partition;
    return own ? (consumer as GrainConsumer).retries : undefined;
  }

  review(stays: (grain: GrainAddress) => boolean): void {
    if (this.#abandoned?.aborted || !stays(this.#grain)) this.#leave(new Moved());
  }

  progressed(): void {
    const { events, taken, closed } = this.#lane;
    if (events.length === 0 || (closed && taken === 0)) this.#end(this.#total - events.length, this.#moved);
  }

  #leave(moved: Moved): void {
    this.#moved ??= moved;
    this.#lane.close();
    this.progressed();
  }
}

/** The batches that this silo is delivering for others. Retries and dead letters happen here, beside the grain. */
export class ForwardedLanes {
  readonly #channels: Channels;
  readonly #parts: Pick<ConsumerParts, 'catalog' | 'monitors'>;
  readonly #stays: (grain: GrainAddress) => boolean;
  readonly #lanes = new Set<ForwardedLane>();

  /** `stays` says whether a grain may still be given events here. */
  constructor(
    channels: Channels,
    parts: Pick<ConsumerParts, 'catalog' | 'monitors'>,
    stays: (grain: GrainAddress) => boolean,
  ) {
    this.#parts = parts;
    this.#channels = channels;
    this.#stays = stays;
  }

  /** Resolves with how many of the events are finished with for good. */
  deliver(grain: GrainAddress, request: DeliveryRequest): Promise<number> {
    return new Promise((resolve, reject) => {
      const lane: ForwardedLane = new ForwardedLane(
        this.#channels.durable(request.provider),
        grain,
        request,
        (confirmed, moved) => {
          this.#lanes.delete(lane);
          if (confirmed === 0 && moved !== undefined) reject(moved);
          else resolve(confirmed);
        },
      );
      this.#lanes.add(lane);
      lane.start(request.events);
    });
  }

  deliverSimple(grain: GrainAddress, { provider, payload, events, parent }: DeliveryRequest): Promise<void> {
    return new Promise((done, failed) => {
      const { catalog, monitors } = this.#parts;
      // In a rolling deploy the provider may be durable here already.
      const { subscriptions } = this.#channels.get(provider);
      const subscriber = subscriberOf(subscriptions, grain, payload);
      const delivery = new SimpleGrainDelivery({ subscriptions, monitors }, subscriber, events, done, failed);
      delivery.parent = parent;
      catalog.host(grain).enqueue(delivery);
    });
  }

  /** What has gone wrong with the events that another silo has sent to a grain here, for an explanation. */
  retriesAt(subscription: string, key: string, partition: number): Retries | undefined {
    return [...this.#lanes].map((lane) => lane.retriesAt(subscription, key, partition)).find(Boolean);
  }

  /** Ends those whose grain has moved, or whose sender has gone. */
  review(): void {
    for (const lane of this.#lanes) lane.review(this.#stays);
  }
}
