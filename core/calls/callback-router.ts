import { MillraceError, messageOf } from '../errors.ts';
import type { Peers } from '../membership/peers.ts';
import { MAX_TIMER_MS } from '../options.ts';
import type { Logger } from '../ports/logger.ts';
import { encodeValue } from '../values/codec.ts';
import type { Connection } from '../wire/connection.ts';
import { LocalCallbacks, noSuchCallback } from './callbacks.ts';
import type { EncodedCall } from './outgoing.ts';
import type { Caller } from './reference.ts';

const MAX_REMEMBERED_OWNERS = 10_000;

const ownerOf = (key: string): string => key.slice(0, key.indexOf(' '));

/** Takes calls to callback objects: this silo's own, its clients', and through other silos all the rest. */
export class CallbackRouter {
  readonly local: LocalCallbacks;
  /** The connected clients, by the id that their callbacks' keys begin with. */
  readonly clients = new Map<string, Connection>();
  readonly #outside: Caller;
  readonly #peers: Peers | undefined;
  readonly #callTimeoutMs: number;
  readonly #logger: Logger;
  /** The silos through which other owners were last found. Calls share a search, and so keep their order. */
  readonly #ways = new Map<string, Promise<Connection>>();

  constructor(outside: Caller, peers: Peers | undefined, callTimeoutMs: number, logger: Logger) {
    this.#outside = outside;
    this.#peers = peers;
    this.#callTimeoutMs = callTimeoutMs;
    this.#logger = logger;
    this.local = new LocalCallbacks(outside);
  }

  /** Its timeout is shorter than a turn's, so that a grain outlives a callback that never answers. */
  call(key: string, call: EncodedCall, signal: AbortSignal | undefined): Promise<Uint8Array> {
    const timeoutMs = call[2]?.timeoutMs ?? Math.min(10_000, this.#callTimeoutMs / 2);
    const reply = new Promise<Uint8Array>((resolve, reject) => {
      const late = (): void =>
        reject(new MillraceError('TIMEOUT', `The callback did not answer within ${timeoutMs} ms.`));
      const timer = timeoutMs > MAX_TIMER_MS ? undefined : setTimeout(late, timeoutMs).unref();
      void this.#deliver(key, call, signal)
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
    if (!call[2]?.oneWay) return reply;
    reply.catch((error: unknown) =>
      this.#logger.warn({ method: call[0], error: messageOf(error) }, 'A one-way call of a callback failed.'),
    );
    return Promise.resolve(encodeValue(undefined, this.#outside.classes, 'result'));
  }

  /** Gives nothing if the callback's owner is neither this silo nor one of its clients. With no call, it only looks. */
  callHere(key: string, call: EncodedCall | undefined, signal?: AbortSignal): Promise<unknown> | undefined {
    const owner = ownerOf(key);
    const client = this.clients.get(owner);
    if (owner !== this.local.owner && !client?.usable) return undefined;
    if (call === undefined) return Promise.resolve(true);
    return client === undefined ? this.local.call(key, call, signal) : client.request('callback', [key, call], signal);
  }

  async #deliver(key: string, call: EncodedCall, signal: AbortSignal | undefined): Promise<Uint8Array> {
    const here = this.callHere(key, call, signal);
    if (here !== undefined) return (await here) as Uint8Array;
    const owner = ownerOf(key);
    // A way that was remembered may have closed, which a second search makes up for.
    for (let searches = 0; searches < 2; searches++) {
      if (this.#ways.size >= MAX_REMEMBERED_OWNERS) this.#ways.clear();
      const way = this.#ways.get(owner) ?? this.#search(key);
      this.#ways.set(owner, way);
      const connection = await way.catch(() => undefined);
      const reply = connection?.usable ? await connection.request('callback', [key, call], signal) : undefined;
      if (reply !== undefined) return reply as Uint8Array;
      if (this.#ways.get(owner) === way) this.#ways.delete(owner);
      if (connection === undefined) break;
    }
    throw noSuchCallback();
  }

  /** Asks all other silos at once, so that one that is silent hides no other's callbacks. */
  #search(key: string): Promise<Connection> {
    const peers = this.#peers;
    const asking = peers?.members.map(async (member) => {
      const connection = await peers.connectionTo(member);
      if (await connection.request('callback', [key, undefined])) return connection;
      throw noSuchCallback();
    });
    return Promise.any(asking ?? []);
  }
}
