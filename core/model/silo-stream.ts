import type { Observable } from 'rxjs';
import type { StreamLocation } from '../delivery/channels.ts';
import type { Subscription } from '../delivery/outside-subscription.ts';
import type { MillraceError } from '../errors.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Publication } from '../log/publication.ts';
import { assertWritable } from '../log/record.ts';
import type { Sequencer } from '../log/sequencer.ts';
import type { Token } from '../log/token.ts';
import type { SubscribeOptions } from '../subscriptions/subscription.ts';
import type { ValueContext } from '../values/context.ts';
import { ignore, type WaitOptions } from '../waiting.ts';
import { EventIterator, type StreamItem } from './event-iterator.ts';
import type { Chains } from './interceptors.ts';
import { Observation, type Observer } from './observer.ts';
import { publishFrom, type Source } from './publish-from.ts';
import type { PublishOptions } from './publisher.ts';
import { Publisher } from './publisher.ts';
import { type Listen, toObservable } from './reactive.ts';

/** A stream as code outside a grain sees it. On a durable provider a publish resolves once the event is durable. */
export interface Stream<T> {
  /** Validates and copies the item, and resolves with its token. */
  next(item: T, options?: PublishOptions): Promise<Token>;
  /** Validates all of the items before it publishes any. If it rejects later than that, some may have been published. */
  nextBatch(items: readonly T[], options?: PublishOptions): Promise<Token[]>;
  /** Puts an error mark in the stream. The stream stays usable. */
  error(error: unknown, options?: PublishOptions): Promise<Token>;
  /** Puts a completion mark in the stream. The stream stays usable. */
  complete(options?: PublishOptions): Promise<Token>;

  /** Subscribes for as long as the handle lives. With a `name`, the position is stored and a later call resumes there. */
  subscribe(observer: Observer<T>, options?: SubscribeOptions): Promise<Subscription>;
  /** The items as an RxJS Observable, which subscribes for each subscriber. RxJS has no back-pressure. */
  observable(options?: SubscribeOptions): Observable<T>;
  /** Subscribes at once, and reads no faster than the loop does. Leaving the loop ends it. */
  events(options?: SubscribeOptions): AsyncIterableIterator<StreamItem<T>>;
  /** Publishes each item of an Observable or an iterable, and resolves with their number. It adds no mark. */
  publishFrom(source: Source<T>, options?: WaitOptions): Promise<number>;
}

/** All of a `Stream` that is built on publishing and listening. */
export abstract class OutsideStream<T> extends Publisher<T, Token, Token[]> implements Stream<T> {
  protected abstract get listen(): Listen;

  async subscribe(observer: Observer<T>, options: SubscribeOptions = {}): Promise<Subscription> {
    const observation = new Observation(this.location.definition, observer);
    const ended = typeof observer === 'function' ? undefined : observer.ended?.bind(observer);
    // It runs apart from the silo's own stopping, which a throw must not interrupt.
    const onEnd = (reason: MillraceError): void => void Promise.resolve(reason).then(ended).catch(ignore);
    return this.listen({ observation, onEnd, endsOnLoss: ended !== undefined }, options);
  }

  observable(options: SubscribeOptions = {}): Observable<T> {
    return toObservable(this.location.definition, this.listen, options);
  }

  events(options: SubscribeOptions = {}): AsyncIterableIterator<StreamItem<T>> {
    return new EventIterator(this.location.definition, this.listen, options);
  }

  publishFrom(source: Source<T>, options: WaitOptions = {}): Promise<number> {
    return publishFrom((item) => this.nextOrThrow(item), source, options);
  }
}

/** Code outside grains, on a silo. */
export interface OutsideParts {
  readonly values: ValueContext;
  readonly chain: Chains['publish'];
  readonly lifetime: Lifetime;
}

export class SiloStream<T> extends OutsideStream<T> {
  declare protected readonly location: StreamLocation;
  readonly #parts: OutsideParts;

  constructor(parts: OutsideParts, location: StreamLocation) {
    super(location);
    this.#parts = parts;
  }

  protected override get values(): ValueContext {
    return this.#parts.values;
  }

  protected override get sequencer(): Sequencer {
    return this.location.channel.sequencer;
  }

  protected override get chain(): Chains['publish'] {
    return this.#parts.chain;
  }

  protected override send(publication: Publication): Promise<unknown> {
    this.#parts.lifetime.assertRunning();
    if (publication.extras !== undefined) assertWritable(this.location.channel, publication.extras);
    return this.location.channel.publish(publication);
  }

  protected override get listen(): Listen {
    return (listener, options) => this.location.channel.listen(this.location.id, listener, options);
  }
}
