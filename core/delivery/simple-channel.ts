import { messageOf } from '../errors.ts';
import type { Activation } from '../grains/activation.ts';
import type { Catalog } from '../grains/catalog.ts';
import { onBehalfOf, type Parent } from '../grains/cycles.ts';
import type { RemoteGrains } from '../grains/router.ts';
import { uniqueId } from '../hashing.ts';
import { Envelope, type Origin } from '../log/envelope.ts';
import type { Starts } from '../log/positions.ts';
import type { Publication } from '../log/publication.ts';
import { logTag } from '../log/token.ts';
import type { Peers } from '../membership/peers.ts';
import type { Logger } from '../ports/logger.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { SimpleProvider } from '../ports/provider.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import type { Offer, Router } from '../subscriptions/router.ts';
import type { OutsideSubscriber, Subscriber } from '../subscriptions/subscription.ts';
import { noteOf } from '../subscriptions/subscription.ts';
import type { ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { describeError, reviveError } from '../values/error-details.ts';
import { ignore } from '../waiting.ts';
import type { ListenerParts } from './channel.ts';
import { Channel } from './channel.ts';
import type { DeliveryRequest } from './other-silos.ts';
import { relay } from './relay.ts';
import type { QueueLimits, SimpleSource } from './simple-delivery.ts';
import { SimpleGrainDelivery, SimpleOutsideQueue } from './simple-delivery.ts';

const NO_BYTES = new Uint8Array(0);

export interface SimpleParts {
  readonly catalog: Catalog;
  /** These two are missing for a silo that runs alone. */
  readonly remote: RemoteGrains | undefined;
  readonly peers: Peers | undefined;
  readonly values: ValueContext;
  readonly limits: QueueLimits;
  readonly monitors: Monitors;
  readonly logger: Logger;
}

/** Hands each event straight to its subscribers' mailboxes. Nothing is stored, and nothing is tried again. */
export class SimpleChannel extends Channel implements SimpleSource {
  override readonly writes = undefined;
  override readonly tag = undefined;
  readonly monitors: Monitors;

  readonly #parts: SimpleParts;
  readonly #fireAndForget: boolean;
  /** Tokens order the events of one silo's life, and are good for nothing else. */
  readonly #origin: Origin = { log: logTag(uniqueId()), partition: 0, codec: undefined };
  readonly #queues = new Map<OutsideSubscriber, SimpleOutsideQueue>();
  #allRouters: readonly Router[] | undefined;
  #sequence = 0;

  constructor(
    provider: SimpleProvider,
    subscriptions: ProviderSubscriptions,
    listenerParts: ListenerParts,
    parts: SimpleParts,
  ) {
    super(subscriptions, listenerParts);
    this.#parts = parts;
    this.monitors = parts.monitors;
    this.#fireAndForget = provider.fireAndForget;
  }

  override publish(publication: Publication): Promise<unknown> {
    const events = this.#envelop(publication);
    return this.#deliver(events, undefined, publication.batch ? events.map((event) => event.token) : events[0]?.token);
  }

  override publishFromGrain(publication: Publication, activation: Activation): Promise<void> {
    const events = this.#envelop(publication);
    return onBehalfOf(this.#fireAndForget ? undefined : activation.host.current, (parent) => {
      const deliver = (): Promise<void> => this.#deliver(events, parent, undefined);
      // An Observable or an iterator that is still opening must not miss it.
      return this.sequencer.idle ? deliver() : this.sequencer.after(publication.stream, undefined, deliver);
    });
  }

  override joined(subscriber: OutsideSubscriber): void {
    this.#queues.set(subscriber, new SimpleOutsideQueue(this.#parts.limits, this.#parts.values, subscriber));
  }

  override left(subscriber: OutsideSubscriber): void {
    this.#queues.get(subscriber)?.close();
    this.#queues.delete(subscriber);
  }

  override progressOf(): Starts {
    return [];
  }

  override async open(): Promise<void> {}

  override async start(): Promise<void> {}

  override get settled(): boolean {
    return [...this.#queues].every(([subscriber, queue]) => subscriber.pulled || queue.empty);
  }

  override get quiet(): boolean {
    return this.settled;
  }

  override async halt(): Promise<void> {}

  override async checkpoint(): Promise<void> {}

  override async close(): Promise<void> {}

  #envelop({ stream: { namespace, key }, kind, items, context }: Publication): Envelope[] {
    const timestamp = Date.now();
    this.monitors.current?.published(this.name, items.length);
    return items.map((item) => {
      const value = kind === 'error' ? reviveError(describeError(item)) : copyValue(item, this.#parts.values, 'event');
      return new Envelope(
        { namespace, key, kind, payload: NO_BYTES, context, offset: this.#sequence++, timestamp },
        this.#origin,
        value,
      );
    });
  }

  /** Resolves once every subscriber has finished, or rejects then with the first of their errors. */
  #deliver<R>(
    events: readonly Envelope[],
    parent: Parent | undefined,
    result: R,
    only?: readonly string[],
  ): Promise<R> {
    return new Promise((resolve, reject) => {
      let waiting = 1;
      let failure: { error: unknown } | undefined;
      const done = (): void => {
        if (--waiting > 0) return;
        if (failure === undefined) resolve(result);
        else reject(failure.error);
      };
      const failed = (error: unknown): void => {
        failure ??= { error };
        done();
      };
      const [onDone, onFailed] = this.#fireAndForget ? [ignore, this.#report] : [done, failed];
      const step = this.#fireAndForget ? 0 : 1;
      const { implicit, outside } = this.subscriptions;
      const routers = only === undefined ? this.#routers : [...implicit.filter(({ id }) => only.includes(id)), outside];
      this.#route(events, routers, (subscriber, lane, matching) => {
        waiting += step;
        this.#send(subscriber, lane, matching, parent, onDone, onFailed);
      });
      const { peers, values } = this.#parts;
      if (peers !== undefined && only === undefined) {
        waiting += step;
        relay(peers, values, this.subscriptions, events, parent).then(onDone, onFailed);
      }
      done();
    });
  }

  /** Another silo's events, for this one's listeners, and for those of its implicit subscriptions that the other lacks. */
  relayed(events: readonly Envelope[], implicit: readonly string[], parent: Parent | undefined): Promise<void> {
    return this.#deliver(events, parent, undefined, implicit);
  }

  get #routers(): readonly Router[] {
    const { implicit, explicit, outside } = this.subscriptions;
    this.#allRouters ??= [...implicit, explicit.index, outside];
    return this.#allRouters;
  }

  /** Gives each subscriber all of its events at once, so that a batch reaches `nextBatch` whole. */
  #route(
    events: readonly Envelope[],
    routers: readonly Router[],
    send: (subscriber: Subscriber, lane: string, matching: Envelope[]) => void,
  ): void {
    if (events.length === 1) {
      routeOne(routers, events[0] as Envelope, (subscriber, lane, event) => send(subscriber, lane, [event]));
      return;
    }
    const lanes = new Map<string, [Subscriber, string, Envelope[]]>();
    for (const each of events) {
      routeOne(routers, each, (subscriber, lane, event) => {
        const name = `${subscriber.id} ${lane}`;
        const known = lanes.get(name);
        if (known === undefined) lanes.set(name, [subscriber, lane, [event]]);
        else known[2].push(event);
      });
    }
    for (const lane of lanes.values()) send(...lane);
  }

  #send(
    subscriber: Subscriber,
    lane: string,
    events: Envelope[],
    parent: Parent | undefined,
    done: () => void,
    failed: (error: unknown) => void,
  ): void {
    if (subscriber.kind === 'outside') {
      (this.#queues.get(subscriber) as SimpleOutsideQueue).push(events, done, failed);
    } else if (subscriber.kind === 'implicit' && lane === '') {
      failed(events[0]?.fault?.error);
    } else {
      const address = subscriber.kind === 'implicit' ? { type: subscriber.type, key: lane } : subscriber.grain;
      const { remote } = this.#parts;
      if (remote !== undefined && !remote.isHere(address)) {
        const request: DeliveryRequest = {
          operation: 'deliver-simple',
          payload: noteOf(subscriber, events),
          provider: this.name,
          events,
          parent,
        };
        remote.send(address, request).then(done, failed);
        return;
      }
      const delivery = new SimpleGrainDelivery(this, subscriber, events, done, failed);
      delivery.parent = parent;
      this.#parts.catalog.host(address).enqueue(delivery);
    }
  }

  readonly #report = (error: unknown): void => {
    this.#parts.logger.warn(
      { provider: this.name, error: messageOf(error) },
      'A subscriber of a fire-and-forget stream missed an event.',
    );
  };
}

function routeOne(routers: readonly Router[], event: Envelope, offer: Offer): void {
  for (const router of routers) router.route(event, offer);
}
