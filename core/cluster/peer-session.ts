import { setMaxListeners } from 'node:events';
import type { Channels } from '../delivery/channels.ts';
import { DurableChannel } from '../delivery/durable-channel.ts';
import type { ForwardedLanes } from '../delivery/forwarded-lanes.ts';
import type { Relay } from '../delivery/relay.ts';
import { SimpleChannel } from '../delivery/simple-channel.ts';
import { MillraceError, quote } from '../errors.ts';
import { RemoteParent } from '../grains/cycles.ts';
import { Moved } from '../grains/moved.ts';
import type { GrainRequest, RequestHandlers } from '../grains/router.ts';
import type { Lifetime } from '../lifetime.ts';
import type { ValueContext } from '../values/context.ts';
import { checkedGrain } from '../wire/checks.ts';
import { EventReceiver, type SharedEvents } from '../wire/events.ts';
import { protocolError } from '../wire/frames.ts';
import type { Session } from './inbound.ts';
import type { Locator } from './locator.ts';
import type { WireReply, WireRequest } from './routes.ts';
import { GRAIN_REQUEST } from './routes.ts';

const MAX_REMEMBERED_BOUNCES = 100_000;

/** Answers a silo's request that is about no grain. `ended` aborts when its connection does. */
export type PeerOperation = (payload: unknown, signal: AbortSignal | undefined, ended: AbortSignal) => unknown;

export interface PeerSessionParts {
  readonly locator: Locator;
  readonly handlers: RequestHandlers;
  readonly operations: ReadonlyMap<string, PeerOperation>;
  readonly channels: Channels;
  readonly forwardedLanes: ForwardedLanes;
  readonly values: ValueContext;
  readonly lifetime: Lifetime;
}

/** Answers one other silo. */
export class PeerSession implements Session {
  readonly #parts: PeerSessionParts;
  readonly #events = new EventReceiver();
  /** Requests that were turned away. One that follows such a request is turned away too, or it would overtake it. */
  readonly #bounced = new Set<number>();
  readonly #ended = new AbortController();

  constructor(parts: PeerSessionParts) {
    this.#parts = parts;
    setMaxListeners(0, this.#ended.signal);
  }

  end(): void {
    this.#ended.abort();
    this.#parts.forwardedLanes.review();
  }

  serve(operation: string, payload: unknown, signal: AbortSignal | undefined, id: number): unknown {
    if (operation === GRAIN_REQUEST) return this.#request(payload as WireRequest, id, signal);
    if (operation === 'relay') return this.#relay(payload as Relay);
    const answer = this.#parts.operations.get(operation);
    if (answer === undefined) throw protocolError(`There is no operation ${quote(operation)}.`);
    return answer(payload, signal, this.#ended.signal);
  }

  #open(provider: string, shared: SharedEvents): ReturnType<EventReceiver['open']> {
    const { channels, values } = this.#parts;
    const channel = channels.get(provider);
    return this.#events.open(shared, values, channel instanceof DurableChannel ? channel.log.codec : undefined);
  }

  #relay([provider, shared, implicit, ancestry]: Relay): Promise<void> {
    this.#events.note(shared);
    const channel = this.#parts.channels.get(provider);
    if (!(channel instanceof SimpleChannel)) {
      const message = `The provider ${quote(provider)} is durable on another silo, whose listeners miss this event.`;
      throw new MillraceError('NOT_SUPPORTED', message);
    }
    return channel.relayed(this.#open(provider, shared), implicit, ancestry && new RemoteParent(ancestry));
  }

  #request(request: WireRequest, id: number, signal: AbortSignal | undefined): WireReply | Promise<WireReply> {
    const [operation, type, key, payload, follows, ancestry, undecided, provider, shared] = request;
    if (shared !== undefined) this.#events.note(shared);
    const { locator, handlers, lifetime } = this.#parts;
    const grain = checkedGrain({ type, key });
    const bounce = (to?: string): WireReply => {
      if (this.#bounced.size >= MAX_REMEMBERED_BOUNCES) this.#bounced.clear();
      this.#bounced.add(id);
      return [false, to];
    };
    // A silo that is starting or stopping takes only what a running turn waits for.
    const { started, stopping } = lifetime;
    const welcome = locator.admits(grain)
      ? ancestry !== undefined || (started && !stopping.aborted)
      : locator.takesCallBack(grain, ancestry);
    if (this.#bounced.delete(follows) || !welcome) return bounce();
    const redirection = undecided ? locator.redirect(grain) : undefined;
    if (redirection !== undefined) return bounce(redirection.to);

    const events = shared && this.#open(provider as string, shared);
    const parent = ancestry && new RemoteParent(ancestry);
    return handlers
      .run(grain, {
        operation,
        payload,
        provider,
        events,
        parent,
        signal,
        abandoned: this.#ended.signal,
      } as GrainRequest)
      .then(
        (result): WireReply => [true, result],
        (error: unknown) => (error instanceof Moved ? bounce(error.to) : Promise.reject(error)),
      );
  }
}
