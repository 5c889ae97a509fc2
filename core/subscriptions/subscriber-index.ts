import { replacesLost } from '../history/lineage.ts';
import type { Envelope } from '../log/envelope.ts';
import { startIn } from '../log/positions.ts';
import type { StreamId } from '../ports/log.ts';
import { Audience } from './audience.ts';
import type { Offer, Router } from './router.ts';
import type { ExplicitSubscriber, OutsideSubscriber } from './subscription.ts';

/** Routes events to subscriptions that each name one stream. */
export class SubscriberIndex<S extends ExplicitSubscriber | OutsideSubscriber> implements Router {
  /** A stream's events may lie in any partition. */
  spansPartitions = false;

  readonly #byId = new Map<string, S>();
  readonly #byStream = new Map<string, Map<string, Audience<S>>>();

  get empty(): boolean {
    return this.#byId.size === 0;
  }

  all(): Iterable<S> {
    return this.#byId.values();
  }

  ids(): Iterable<string> {
    return this.#byId.keys();
  }

  add(subscriber: S): void {
    const { namespace, key } = subscriber.stream;
    const streams = this.#byStream.get(namespace) ?? new Map<string, Audience<S>>();
    const audience = streams.get(key) ?? new Audience<S>();
    this.#byStream.set(namespace, streams.set(key, audience));
    this.#byId.set(subscriber.id, subscriber);
    audience.add(subscriber);
  }

  delete(subscriber: S): void {
    const { namespace, key } = subscriber.stream;
    const streams = this.#byStream.get(namespace);
    const audience = streams?.get(key);
    this.#byId.delete(subscriber.id);
    audience?.delete(subscriber);
    if (audience?.all.size === 0) streams?.delete(key);
  }

  /** Some stream of the namespace has a subscriber. */
  covers(namespace: string): boolean {
    return (this.#byStream.get(namespace)?.size ?? 0) > 0;
  }

  /** The subscribers of one stream. */
  of({ namespace, key }: StreamId): Iterable<S> {
    return this.#byStream.get(namespace)?.get(key)?.all ?? [];
  }

  route(event: Envelope, offer: Offer): void {
    const { namespace, key, offset } = event.entry;
    const { partition } = event.origin;
    if (event.fault?.lostFrom !== undefined) {
      for (const subscriber of this.#byId.values()) {
        // One that reads several partitions may have events in any that was added since it began.
        const unlisted = this.spansPartitions ? 0 : Number.POSITIVE_INFINITY;
        if (offset >= (startIn(subscriber.starts, partition) ?? unlisted)) offer(subscriber, subscriber.id, event);
      }
      return;
    }
    const audience = this.#byStream.get(namespace)?.get(key);
    if (audience === undefined) return;
    for (const subscriber of audience.candidates(event)) offerIfWanted(subscriber, event, offer);
  }

  /** Thousands of lanes do not fit the processor's cache, so each takes the whole run while it is there. */
  routeRun(run: readonly Envelope[], offer: Offer): void {
    const { namespace, key } = (run[0] as Envelope).entry;
    const audience = this.#byStream.get(namespace)?.get(key);
    if (audience === undefined) return;
    if (audience.indexed) {
      for (const event of run) this.route(event, offer);
      return;
    }
    for (const subscriber of audience.all) for (const event of run) offerIfWanted(subscriber, event, offer);
  }

  subscriberOf(id: string): S | undefined {
    return this.#byId.get(id);
  }

  streamOf(id: string): StreamId | undefined {
    return this.#byId.get(id)?.stream;
  }

  narrowedTo(ids: Iterable<string>): Router {
    const narrowed = new SubscriberIndex<S>();
    for (const id of ids) {
      const subscriber = this.#byId.get(id);
      if (subscriber !== undefined) narrowed.add(subscriber);
    }
    return narrowed;
  }
}

function offerIfWanted(subscriber: ExplicitSubscriber | OutsideSubscriber, event: Envelope, offer: Offer): void {
  if (event.entry.offset < (startIn(subscriber.starts, event.origin.partition) ?? 0) && !isNewer(event, subscriber))
    return;
  const passed = subscriber.filter === undefined ? event : subscriber.filter.apply(event);
  if (passed !== undefined) offer(subscriber, subscriber.id, passed);
}

/** The log has lost its tail since the subscription began, and has given this event an offset from before its start. */
function isNewer({ entry, origin }: Envelope, { kind, epochs }: ExplicitSubscriber | OutsideSubscriber): boolean {
  if (epochs === undefined) return kind === 'explicit' && replacesLost(entry, origin.upgrade?.());
  return (entry.epoch ?? 0) > (startIn(epochs, origin.partition) ?? Number.POSITIVE_INFINITY);
}
