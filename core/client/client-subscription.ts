import type { Listener, Subscription } from '../delivery/outside-subscription.ts';
import { MAX_RUN_EVENTS } from '../delivery/spans.ts';
import { hasCode, MillraceError } from '../errors.ts';
import type { Envelope } from '../log/envelope.ts';
import type { StartOptions, Starts } from '../log/positions.ts';
import { positionOf } from '../log/start.ts';
import type { SubscribeOptions } from '../subscriptions/subscription.ts';
import { ANONYMOUS, startOptions } from '../subscriptions/subscription.ts';
import { encodeValue } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import { reviveError } from '../values/error-details.ts';
import { aborted, ignore, recoveryDelayMs, sleep } from '../waiting.ts';
import type { Connection } from '../wire/connection.ts';
import { fromWire } from '../wire/events.ts';
import type { Gateways } from './gateways.ts';
import type { EventsRequest, ProgressRequest, StreamName, SubscribeReply, SubscribeRequest } from './protocol.ts';

const PASSING = [
  'SILO_LOST',
  'SILO_STOPPED',
  'SILO_UNAVAILABLE',
  'STORE_UNAVAILABLE',
  'LOG_UNAVAILABLE',
  'OVERLOADED',
] as const;

/** What a subscription needs of its client. */
export interface Subscribing {
  readonly gateways: Gateways;
  readonly values: ValueContext;
  /** By the number that each has on its silo. A subscription gets a new one each time that it is made there. */
  readonly live: Map<number, ClientSubscription>;
  readonly all: Set<ClientSubscription>;
  nextNumber(): number;
}

/** Tells the silo that events were not taken, in a way that uses up none of their attempts. */
export const notListening = (): MillraceError =>
  new MillraceError('SILO_UNAVAILABLE', 'The client no longer has this subscription there.');

/** A client's subscription. It knows how far it has got, and is made again from there whenever its silo goes away. */
export class ClientSubscription implements Subscription {
  readonly #client: Subscribing;
  readonly #stream: StreamName;
  readonly #listener: Listener;
  readonly #options: SubscribeOptions;
  /** For each partition, the first offset that has not been handled. It is empty for a simple stream. */
  #positions: Map<number, number> | undefined;
  #log: number | undefined;
  #place: { readonly connection: Connection; readonly number: number; stopWatching(): void } | undefined;
  /** The handler that is running, which the next waits for even if it comes from another silo. */
  #handling: Promise<unknown> = Promise.resolve();
  readonly #unanswered = new Set<(error: unknown) => void>();
  /** The silo finds which event of a batch threw by sending each again alone, and this one has had that attempt. */
  #thrown: { readonly where: string; readonly error: unknown } | undefined;
  #generation = 0;
  #ended = false;

  constructor(client: Subscribing, stream: StreamName, listener: Listener, options: SubscribeOptions) {
    this.#client = client;
    this.#stream = stream;
    this.#listener = listener;
    this.#options = options;
  }

  async open(): Promise<this> {
    const { signal } = this.#options;
    this.#client.all.add(this);
    try {
      await this.#attach(signal);
    } catch (error) {
      await this.#end(false);
      throw error;
    }
    signal?.addEventListener('abort', this.#onAbort, { once: true });
    if (signal?.aborted) this.#onAbort();
    return this;
  }

  unsubscribe(): Promise<void> {
    return this.#end(true);
  }

  close(): Promise<void> {
    return this.#end(false);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async rewind(to: StartOptions): Promise<void> {
    startOptions(to, 'rewind options');
    const { gateways, values } = this.#client;
    const starts = await gateways.request(this.#stream[2], 'resolve', [
      this.#stream,
      encodeValue(to, values.classes, 'options'),
    ]);
    if (this.#ended) throw new MillraceError('NOT_FOUND', 'The subscription has ended.');
    await this.#detach(false);
    this.#positions = new Map(starts as Starts);
    await this.#attach(undefined);
  }

  position(): StartOptions | undefined {
    const [, namespace, key] = this.#stream;
    return this.#ended ? undefined : positionOf({ namespace, key }, this.#log, [...(this.#positions ?? [])]);
  }

  /** Ends it from the client's side, and tells the listener why. */
  end(reason: MillraceError): Promise<void> {
    if (!this.#ended) this.#listener.onEnd(reason);
    return this.close();
  }

  receive([number, wire, attempt]: EventsRequest): Promise<void> {
    const events = wire.map((event) => fromWire(event, this.#client.values, undefined));
    const handled = this.#handling.then(() => this.#handle(number, events, attempt));
    this.#handling = handled.catch(ignore);
    return new Promise((resolve, reject) => {
      this.#unanswered.add(reject);
      void handled.then(resolve, reject).then(() => this.#unanswered.delete(reject));
    });
  }

  progressed([, starts, loss]: ProgressRequest): void {
    for (const [partition, offset] of starts)
      this.#positions?.set(partition, Math.max(offset, this.#positions.get(partition) ?? 0));
    if (loss !== undefined && this.#listener.endsOnLoss)
      this.end(reviveError(JSON.parse(loss)) as MillraceError).catch(ignore);
  }

  async #handle(number: number, events: readonly Envelope[], attempt: number): Promise<void> {
    const { observation } = this.#listener;
    const name = this.#options.name ?? ANONYMOUS;
    let failure: { error: unknown } | undefined;
    for (let index = 0, count = 1; index < events.length; index += count) {
      if (this.#place?.number !== number) throw notListening();
      const positions = this.#positions;
      const { entry, origin } = events[index] as Envelope;
      const durable = positions !== undefined && positions.size > 0;
      count = 1;
      // A silo sends events again after a reconnection, and after a later one of their batch has thrown.
      if (durable && attempt === 1 && entry.offset < (positions.get(origin.partition) ?? 0)) continue;
      count = observation.span(events, index, MAX_RUN_EVENTS);
      const where = (): string => `${number} ${origin.partition} ${entry.offset}`;
      const thrown = this.#thrown;
      if (thrown !== undefined && thrown.where === where() && count === 1) {
        this.#thrown = undefined;
        throw thrown.error;
      }
      try {
        await observation.deliver(events, index, count, name, attempt, this.#client.values);
      } catch (error) {
        if (durable && count === 1 && events.length > 1) this.#thrown = { where: where(), error };
        if (durable) throw error;
        // A simple stream sends nothing again, so the rest of the batch is handled now.
        failure ??= { error };
      }
      const next = (events[index + count - 1] as Envelope).entry.offset + 1;
      if (durable) positions.set(origin.partition, Math.max(next, positions.get(origin.partition) ?? 0));
    }
    if (failure !== undefined) throw failure.error;
  }

  /** Subscribes on some silo. The first time it gives up when a request would, and later it never does. */
  async #attach(signal: AbortSignal | undefined): Promise<void> {
    const { gateways, values, live } = this.#client;
    const generation = ++this.#generation;
    const { signal: _, ...options } = this.#options;
    const bytes = encodeValue(options, values.classes, 'options');
    for (let failures = 1; !this.#ended && generation === this.#generation; failures++) {
      const resuming = this.#positions !== undefined;
      const number = this.#client.nextNumber();
      try {
        const connection = await gateways.connection(this.#stream[2], signal);
        if (this.#ended || generation !== this.#generation) return;
        const place = { connection, number, stopWatching: ignore };
        this.#place = place;
        live.set(number, this);
        const request: SubscribeRequest = [
          number,
          this.#stream,
          bytes,
          this.#positions && [...this.#positions],
          this.#listener.pulled === true,
          this.#log,
        ];
        const subscribed = connection.request('subscribe', request).then((reply) => {
          const [starts, log] = reply as SubscribeReply;
          this.#positions ??= new Map(starts);
          this.#log = log;
        });
        this.#handling = Promise.allSettled([this.#handling, subscribed]);
        await subscribed;
        if (place === this.#place) place.stopWatching = connection.onRetire(() => void this.#reattach(place));
        return;
      } catch (error) {
        live.delete(number);
        // A name stays taken until the silo notices that the connection which had it is dead.
        const passing =
          PASSING.some((code) => hasCode(error, code)) || (resuming && hasCode(error, 'SUBSCRIPTION_CONFLICT'));
        if (
          !passing ||
          gateways.closed.aborted ||
          (!resuming && !hasCode(error, 'SILO_STOPPED') && !hasCode(error, 'SILO_LOST'))
        )
          throw error;
        await sleep(recoveryDelayMs(failures), gateways.closed);
      }
    }
  }

  async #reattach(place: unknown): Promise<void> {
    if (place !== this.#place || this.#ended) return;
    this.#detach(false).catch(ignore);
    await this.#attach(undefined).catch((error: unknown) => this.end(error as MillraceError).catch(ignore));
  }

  async #detach(forget: boolean): Promise<void> {
    const place = this.#place;
    this.#place = undefined;
    this.#generation++;
    if (place === undefined) return;
    place.stopWatching();
    this.#client.live.delete(place.number);
    try {
      const request = place.connection.request('unsubscribe', [place.number, forget, [...(this.#positions ?? [])]]);
      // A loop that has stopped pulling never answers, and must not keep the connection from closing.
      for (const refuse of this.#unanswered) refuse(notListening());
      await request;
    } catch (error) {
      // A connection that has ended has taken the subscription with it, but not a named one's stored position.
      if (forget && this.#options.name !== undefined) throw error;
    }
  }

  async #end(forget: boolean): Promise<void> {
    this.#ended = true;
    this.#client.all.delete(this);
    this.#options.signal?.removeEventListener('abort', this.#onAbort);
    if (forget && this.#place === undefined && this.#options.name !== undefined) {
      await this.#client.gateways.request(this.#stream[2], 'forget', [this.#stream, this.#options.name]);
    }
    await this.#detach(forget);
  }

  readonly #onAbort = (): void => {
    this.end(aborted(this.#options.signal as AbortSignal)).catch(ignore);
  };
}
