import type { Channel } from '../delivery/channel.ts';
import type { StreamLocation } from '../delivery/channels.ts';
import { MillraceError } from '../errors.ts';
import type { Publication } from '../log/publication.ts';
import { assertWritable } from '../log/record.ts';
import type { Sequencer } from '../log/sequencer.ts';
import { type Description, type GrainSubscription, handleOf } from '../subscriptions/grain-subscriptions.ts';
import type { SubscribeOptions } from '../subscriptions/subscription.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import type { RequestContext } from '../values/request-context.ts';
import type { GrainActivation } from './activation.ts';
import type { Chains } from './interceptors.ts';
import { isObserver } from './observer.ts';
import type { PublishOptions } from './publisher.ts';
import { Publisher } from './publisher.ts';

/**
 * A stream as a grain sees it. On a durable provider a publish is validated at once and staged with the turn:
 * it happens if, and only if, the turn commits. On a simple provider it is sent at once and never undone.
 */
export interface GrainStream<T> {
  /** Validates and copies the item. On a durable provider it is sent if, and only if, the turn commits. */
  next(item: T, options?: PublishOptions): Promise<void>;
  /** Like `next` for each item. One that is invalid refuses them all. */
  nextBatch(items: readonly T[], options?: PublishOptions): Promise<void>;
  /** Puts an error mark in the stream. The stream stays usable. */
  error(error: unknown, options?: PublishOptions): Promise<void>;
  /** Puts a completion mark in the stream. The stream stays usable. */
  complete(options?: PublishOptions): Promise<void>;
  /** Subscribes this grain until it unsubscribes, through deactivations and restarts. Its events go to `observe`. */
  subscribe(options?: SubscribeOptions): Promise<GrainSubscription>;
}

export class GrainStreamHandle<T> extends Publisher<T, void, void> implements GrainStream<T> {
  readonly #activation: GrainActivation;
  readonly #channel: Channel;

  constructor(activation: GrainActivation, location: StreamLocation) {
    super(location);
    this.#activation = activation;
    this.#channel = location.channel;
  }

  protected override get values(): ValueContext {
    return this.#activation.host;
  }

  protected override get sequencer(): Sequencer {
    return this.#activation.sequencer;
  }

  protected override get inheritedContext(): RequestContext | undefined {
    return this.#activation.host.current?.context;
  }

  protected override get chain(): Chains['publish'] {
    return this.#activation.program.chains.publish;
  }

  protected override get from(): GrainAddress {
    return this.#activation.host.address;
  }

  protected override send(publication: Publication): Promise<void> {
    // A failed turn's code cannot publish, even where a publish needs no turn.
    this.#activation.refuseFailedTurns();
    if (publication.extras !== undefined) assertWritable(this.#channel, publication.extras);
    return this.#channel.publishFromGrain(publication, this.#activation);
  }

  async subscribe(options: SubscribeOptions = {}): Promise<GrainSubscription> {
    if (isObserver(options)) {
      throw new MillraceError(
        'INVALID_ARGUMENT',
        'Inside a grain, subscribe takes only options, since a function cannot outlive its activation. Pass the handler to this.observe in onActivate.',
      );
    }
    const { commander } = this.#activation;
    const stream = { provider: this.#channel.name, ...this.location.id };
    return handleOf((await commander({ action: 'add', stream, options }))[0] as Description, commander);
  }
}
