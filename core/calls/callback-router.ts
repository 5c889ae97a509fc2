import { MillraceError, messageOf } from '../errors.ts';
import { MAX_TIMER_MS } from '../options.ts';
import type { Services } from '../silo/services.ts';
import { encodeValue } from '../values/codec.ts';
import type { Connection } from '../wire/connection.ts';
import { LocalCallbacks, noSuchCallback } from './callbacks.ts';
import type { EncodedCall } from './dispatcher.ts';

/** Takes calls to callback objects: this silo's own, its clients', and through other silos all the rest. */
export class CallbackRouter {
  readonly local: LocalCallbacks;
  /** The connected clients, by the id that their callbacks' keys begin with. */
  readonly clients = new Map<string, Connection>();
  readonly #services: Services;

  constructor(services: Services) {
    this.#services = services;
    this.local = new LocalCallbacks(services.outside);
  }

  /** Its timeout is shorter than a turn's, so that a grain outlives a callback that never answers. */
  call(key: string, call: EncodedCall): Promise<Uint8Array> {
    const { settings, logger, classes } = this.#services;
    const timeoutMs = call[2]?.timeoutMs ?? Math.min(10_000, settings.callTimeoutMs / 2);
    const reply = new Promise<Uint8Array>((resolve, reject) => {
      const late = (): void =>
        reject(new MillraceError('TIMEOUT', `The callback did not answer within ${timeoutMs} ms.`));
      const timer = timeoutMs > MAX_TIMER_MS ? undefined : setTimeout(late, timeoutMs).unref();
      void this.#find(key, call)
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
    if (!call[2]?.oneWay) return reply;
    reply.catch((error: unknown) =>
      logger.warn({ method: call[0], error: messageOf(error) }, 'A one-way call of a callback failed.'),
    );
    return Promise.resolve(encodeValue(undefined, classes, 'result'));
  }

  /** Gives nothing if the callback's owner is neither this silo nor one of its clients. */
  callHere(key: string, call: EncodedCall): Promise<unknown> | undefined {
    const owner = key.slice(0, key.indexOf(' '));
    if (owner === this.local.owner) return this.local.call(key, call);
    const client = this.clients.get(owner);
    return client?.usable ? client.request('callback', [key, call]) : undefined;
  }

  async #find(key: string, call: EncodedCall): Promise<Uint8Array> {
    const { cluster } = this.#services;
    let reply = await this.callHere(key, call);
    for (const member of reply === undefined ? (cluster?.others ?? []) : []) {
      const connection = cluster?.peers.linkTo(member)?.connection;
      reply ??= await connection?.request('callback', [key, call]);
    }
    if (reply === undefined) throw noSuchCallback();
    return reply as Uint8Array;
  }
}
