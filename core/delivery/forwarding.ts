// Deliveries whose grain is on another silo than the one that reads, or publishes, their events.
import { Moved } from '../cluster/moved.ts';
import { MillraceError } from '../errors.ts';
import type { Errand } from '../grains/errands.ts';
import type { Services } from '../silo/services.ts';
import type { Channel } from '../streams/channel.ts';
import type { GrainSubscriber, SubscriberNote } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { GrainConsumer } from './grain-consumer.ts';
import { type Feeder, Lane } from './lane.ts';
import type { Retries } from './retries.ts';
import { SimpleGrainDelivery } from './simple-delivery.ts';

function subscriberOf(channel: Channel, grain: GrainAddress, note: SubscriberNote): GrainSubscriber {
  if (note.length !== 1) {
    const [id, name, namespace, key, filter] = note;
    return {
      kind: 'explicit',
      id,
      name,
      filter: channel.services.filters.restore(filter),
      stream: { namespace, key },
      starts: [],
      grain,
    };
  }
  const router = channel.implicit.find(({ id, type }) => id === note[0] && type === grain.type);
  if (router !== undefined) return router;
  // In a rolling deploy this silo's code would have no observer, so the events wait for it to be replaced.
  throw new MillraceError(
    'SILO_UNAVAILABLE',
    `The silo that has this ${grain.type} does not know that subscription yet.`,
  );
}

/** One batch of another lane's events. It ends when they are all confirmed, or when the rest must go elsewhere. */
class GuestLane implements Feeder {
  readonly #lane: Lane;
  readonly #grain: GrainAddress;
  readonly #services: Services;
  readonly #abandoned: AbortSignal | undefined;
  readonly #total: number;
  readonly #end: (confirmed: number, moved: Moved | undefined) => void;
  #moved: Moved | undefined;

  constructor(
    channel: Channel,
    grain: GrainAddress,
    note: SubscriberNote,
    errand: Errand,
    end: (confirmed: number, moved: Moved | undefined) => void,
  ) {
    const subscriber = subscriberOf(channel, grain, note);
    this.#grain = grain;
    this.#services = channel.services;
    this.#abandoned = errand.abandoned;
    this.#end = end;
    this.#lane = new Lane(
      this,
      subscriber,
      grain.key,
      (lane) => new GrainConsumer(channel, lane, subscriber, grain, (moved) => this.#leave(moved)),
    );
    this.#total = this.#lane.events.push(...(errand.events ?? []));
  }

  start(): void {
    this.#lane.consumer.wake();
    this.progressed();
  }

  retriesAt(subscription: string, key: string, partition: number): Retries | undefined {
    const { subscriber, events, consumer } = this.#lane;
    const own = subscriber.id === subscription && this.#grain.key === key && events[0]?.origin.partition === partition;
    return own ? (consumer as GrainConsumer).retries : undefined;
  }

  review(): void {
    const { cluster, stopping } = this.#services;
    if (this.#abandoned?.aborted || stopping.aborted || !cluster?.admits(this.#grain)) this.#leave(new Moved());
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
export class GuestLanes {
  readonly #services: Services;
  readonly #lanes = new Set<GuestLane>();

  constructor(services: Services) {
    this.#services = services;
  }

  /** Resolves with how many of the events are finished with for good. */
  deliver(grain: GrainAddress, note: SubscriberNote, errand: Errand): Promise<number> {
    return new Promise((resolve, reject) => {
      const lane: GuestLane = new GuestLane(
        this.#services.channels.get(errand.provider as string),
        grain,
        note,
        errand,
        (confirmed, moved) => {
          this.#lanes.delete(lane);
          if (confirmed === 0 && moved !== undefined) reject(moved);
          else resolve(confirmed);
        },
      );
      this.#lanes.add(lane);
      lane.start();
    });
  }

  deliverSimple(grain: GrainAddress, note: SubscriberNote, errand: Errand): Promise<void> {
    return new Promise((done, failed) => {
      const channel = this.#services.channels.get(errand.provider as string);
      const delivery = new SimpleGrainDelivery(
        channel,
        subscriberOf(channel, grain, note),
        errand.events ?? [],
        done,
        failed,
      );
      delivery.parent = errand.parent;
      this.#services.catalog.host(grain).enqueue(delivery);
    });
  }

  /** What has gone wrong with the events that another silo has sent to a grain here, for an explanation. */
  retriesAt(subscription: string, key: string, partition: number): Retries | undefined {
    return [...this.#lanes].map((lane) => lane.retriesAt(subscription, key, partition)).find(Boolean);
  }

  /** Ends those whose grain has moved, or whose sender has gone. */
  review(): void {
    for (const lane of this.#lanes) lane.review();
  }
}
