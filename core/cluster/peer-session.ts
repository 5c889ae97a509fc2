import { setMaxListeners } from 'node:events';
import type { EncodedCall } from '../calls/dispatcher.ts';
import { DurableChannel } from '../delivery/durable-channel.ts';
import type { Relay } from '../delivery/relay.ts';
import type { SimpleChannel } from '../delivery/simple-channel.ts';
import { quote } from '../errors.ts';
import { RemoteParent } from '../grains/cycles.ts';
import { Moved } from '../grains/moved.ts';
import { runErrand } from '../grains/router.ts';
import { drainPass } from '../silo/drain.ts';
import type { Entry } from '../subscriptions/explicit.ts';
import { checkedGrain, checkedStarts, isCount, isListOf, isText } from '../wire/checks.ts';
import { EventReceiver, type SharedEvents } from '../wire/events.ts';
import { protocolError } from '../wire/frames.ts';
import { addressRule, dial } from '../wire/sockets.ts';
import type { Cluster } from './cluster.ts';
import type { Registration } from './directory.ts';
import type { WireReply, WireRequest } from './routes.ts';

const MAX_REMEMBERED_BOUNCES = 100_000;

/** Answers one other silo. */
export class PeerSession {
  readonly #cluster: Cluster;
  readonly #events = new EventReceiver();
  /** Requests that were turned away. One that follows such a request is turned away too, or it would overtake it. */
  readonly #bounced = new Set<number>();
  readonly #ended = new AbortController();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    setMaxListeners(0, this.#ended.signal);
  }

  end(): void {
    this.#ended.abort();
    this.#cluster.services.forwardedLanes.review();
  }

  serve(operation: string, payload: unknown, signal: AbortSignal | undefined, id: number): unknown {
    const cluster = this.#cluster;
    const { services, directory } = cluster;
    switch (operation) {
      case 'errand':
        return this.#request(payload as WireRequest, id, signal);
      case 'relay':
        return this.#relay(payload as Relay);
      case 'register':
        return directory.register(payload as Registration);
      case 'unregister':
        return directory.unregister(payload as Registration);
      case 'subscribed':
        return services.channels
          .get((payload as Entry).subscription.provider)
          .explicit.take(checkedEntry(payload as Entry));
      case 'unsubscribed':
        return services.channels
          .get((payload as string[])[0] as string)
          .explicit.forget((payload as string[])[1] as string);
      case 'callback':
        return services.callbacks.callHere(...(payload as [string, EncodedCall | undefined]), signal);
      case 'replay':
        return services.letters.replayHere(payload as string);
      case 'drain':
        return drainPass(services, AbortSignal.any([services.stopping, this.#ended.signal]));
      case 'poke':
        return cluster.progressed();
      case 'meet':
        return this.#dialBack(payload as string);
      default:
        throw protocolError(`There is no operation ${quote(operation)}.`);
    }
  }

  async #dialBack(address: string): Promise<void> {
    addressRule(address, 'The address');
    (await dial(address, this.#cluster.security, 'silo', this.#ended.signal)).close('it was only a test');
  }

  #open(provider: string, shared: SharedEvents): ReturnType<EventReceiver['open']> {
    const { channels, outside } = this.#cluster.services;
    const channel = channels.get(provider);
    return this.#events.open(shared, outside, channel instanceof DurableChannel ? channel.codec : undefined);
  }

  #relay([provider, shared, implicit, ancestry]: Relay): Promise<void> {
    this.#events.note(shared);
    const channel = this.#cluster.services.channels.get(provider) as SimpleChannel;
    return channel.relayed(this.#open(provider, shared), implicit, ancestry && new RemoteParent(ancestry));
  }

  #request(request: WireRequest, id: number, signal: AbortSignal | undefined): WireReply | Promise<WireReply> {
    const [operation, type, key, payload, follows, ancestry, undecided, provider, shared] = request;
    if (shared !== undefined) this.#events.note(shared);
    const cluster = this.#cluster;
    const grain = checkedGrain({ type, key });
    const bounce = (to?: string): WireReply => {
      if (this.#bounced.size >= MAX_REMEMBERED_BOUNCES) this.#bounced.clear();
      this.#bounced.add(id);
      return [false, to];
    };
    // A silo that is starting or stopping takes only what a running turn waits for.
    const { started, stopping } = cluster.services;
    const welcome = cluster.admits(grain)
      ? ancestry !== undefined || (started && !stopping.aborted)
      : cluster.handover.takesCallBack(grain, ancestry);
    if (this.#bounced.delete(follows) || !welcome) return bounce();
    const redirection = undecided ? cluster.redirect(grain) : undefined;
    if (redirection !== undefined) return bounce(redirection.to);

    const events = shared && this.#open(provider as string, shared);
    const parent = ancestry && new RemoteParent(ancestry);
    return runErrand(cluster.services, grain, {
      operation,
      payload,
      provider,
      events,
      parent,
      signal,
      abandoned: this.#ended.signal,
    }).then(
      (result): WireReply => [true, result],
      (error: unknown) => (error instanceof Moved ? bounce(error.to) : Promise.reject(error)),
    );
  }
}

export function checkedEntry(sent: Entry): Entry {
  const { id, name, namespace, key, starts } = sent.subscription;
  checkedGrain(sent.grain);
  checkedStarts(starts);
  if ([id, name, namespace, key].every(isText) && isListOf(sent.unloaded, isCount)) return sent;
  throw protocolError('A subscription is malformed.');
}
