import type { Callback } from '../calls/callbacks.ts';
import { LocalCallbacks } from '../calls/callbacks.ts';
import { chainRule } from '../calls/chain.ts';
import type { EncodedCall } from '../calls/outgoing.ts';
import { type CallOptions, type CallSource, type CallTerms, isPlainCall, placeCall } from '../calls/outgoing.ts';
import { type Caller, referenceClass, typeNameOf, unhostedReferenceClass } from '../calls/reference.ts';
import { MillraceError, quote } from '../errors.ts';
import type { Publication } from '../log/publication.ts';
import { Sequencer } from '../log/sequencer.ts';
import type { GrainClass } from '../model/grain.ts';
import type { GrainRef } from '../model/grain-ref.ts';
import type { Chains, Interceptors } from '../model/interceptors.ts';
import { joinChains } from '../model/interceptors.ts';
import type { Listen } from '../model/reactive.ts';
import { OutsideStream, type Stream } from '../model/silo-stream.ts';
import { abortSignal, byName, callable, identifier, integer, listOf, MAX_TIMER_MS, shape, text } from '../options.ts';
import { locateStream, type StreamDefinition } from '../schemas/definition.ts';
import { subscribeOptions } from '../subscriptions/subscription.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import { type Class, ClassRegistry, type GrainAddress, type ValueContext } from '../values/context.ts';
import { type Key, keyText } from '../values/keys.ts';
import { ignore } from '../waiting.ts';
import { protocolError } from '../wire/frames.ts';
import { addressRule, type TlsOptions, tlsRules } from '../wire/sockets.ts';
import { ClientSubscription, notListening, type Subscribing } from './client-subscription.ts';
import { Gateways } from './gateways.ts';
import type { CallRequest, EventsRequest, ProgressRequest, PublishRequest, StreamName } from './protocol.ts';

/** Options of `connect`. */
export interface ClientOptions {
  /** `host:port` of some silos. One that answers is enough, and tells of the rest. */
  readonly seeds: readonly string[];
  readonly secret?: string | undefined;
  readonly tls?: Omit<TlsOptions, 'mutual'> | undefined;
  /** If given, silos of any other service are refused. */
  readonly serviceId?: string | undefined;
  /** The same as the silos' `classes`. */
  readonly classes?: Readonly<Record<string, Class>> | undefined;
  readonly interceptors?: Pick<Interceptors, 'outgoing' | 'publish'> | undefined;
  /** How long connecting, and later each request, waits for a silo to be reachable. 30,000 by default. */
  readonly connectTimeoutMs?: number | undefined;
  /** Stops the connecting. It has no effect afterwards. */
  readonly signal?: AbortSignal | undefined;
}

/** A process that uses a cluster's grains and streams, and hosts none. It reconnects by itself until it is closed. */
export interface Client extends AsyncDisposable {
  /** A reference to a grain, by its class or its type name. Making one sends nothing. */
  grain<C extends GrainClass>(type: C | C['type'], key: Key): GrainRef<InstanceType<C>>;
  /** A handle on one stream. Making one sends nothing. */
  stream<T>(stream: StreamDefinition<T>, key: Key): Stream<T>;
  /** Makes an object of this process callable by grains. Every method is, except those whose names start with `_`. */
  callback<T extends object>(target: T): Callback<T>;
  /** Ends its subscriptions, and waits for the requests that have been sent. */
  close(): Promise<void>;
}

const clientOptions = shape(
  {
    seeds: listOf(addressRule, { min: 1 }),
    secret: text,
    tls: shape(tlsRules),
    serviceId: identifier,
    classes: byName(callable),
    interceptors: shape({ outgoing: chainRule, publish: chainRule }),
    connectTimeoutMs: integer(1, MAX_TIMER_MS),
    signal: abortSignal,
  },
  ['seeds'],
);

const AnyReference = referenceClass([]);

/** The client's inner side, which its references, streams and subscriptions use. */
class Session implements Caller, Subscribing {
  readonly classes: ClassRegistry;
  readonly chains: Chains;
  readonly gateways: Gateways;
  readonly values: ValueContext = this;
  readonly sequencer = new Sequencer();
  readonly live = new Map<number, ClientSubscription>();
  readonly all = new Set<ClientSubscription>();
  readonly callbacks: LocalCallbacks = new LocalCallbacks(this);
  readonly #source: CallSource;
  #numbers = 0;

  constructor({ seeds, secret, tls, serviceId, classes, interceptors, connectTimeoutMs = 30_000 }: ClientOptions) {
    this.classes = new ClassRegistry(classes);
    this.chains = joinChains(interceptors);
    this.#source = { values: this, chain: this.chains.outgoing, from: undefined, inherited: undefined };
    this.gateways = new Gateways(
      this.callbacks.owner,
      seeds,
      { secret, tls, serviceId },
      connectTimeoutMs,
      (operation, payload, _id, signal) => this.#serve(operation, payload, signal),
    );
  }

  nextNumber(): number {
    return ++this.#numbers;
  }

  reference(type: string, key: string): object {
    return new AnyReference({ type, key }, this);
  }

  call(grain: GrainAddress, method: string, args: unknown[], options: CallOptions | undefined): Promise<unknown> {
    if (isPlainCall(args, options, this.#source.chain, undefined)) return this.#send(grain, method, args);
    return placeCall(this.#source, grain, method, args, options, (plain, terms, signal) =>
      this.#send(grain, method, plain, terms, signal),
    );
  }

  async #send(
    { type, key }: GrainAddress,
    method: string,
    args: unknown[],
    terms?: CallTerms,
    signal?: AbortSignal,
  ): Promise<unknown> {
    const request: CallRequest = [type, key, [method, encodeValue(args, this.classes, 'arguments'), terms]];
    return decodeValue((await this.gateways.request(key, 'call', request, signal)) as Uint8Array, this);
  }

  async close(): Promise<void> {
    const reason = new MillraceError('SILO_STOPPED', 'The client has been closed.');
    const ending = Promise.allSettled([...this.all].map((subscription) => subscription.end(reason)));
    await this.gateways.close();
    await ending;
  }

  #serve(operation: string, payload: unknown, signal: AbortSignal | undefined): unknown {
    if (operation === 'callback') return this.callbacks.call(...(payload as [string, EncodedCall]), signal);
    const subscription = this.live.get((payload as [number])[0]);
    if (subscription === undefined) throw notListening();
    if (operation === 'events') return subscription.receive(payload as EventsRequest);
    if (operation === 'progress') return subscription.progressed(payload as ProgressRequest);
    throw protocolError(`There is no operation ${quote(operation)}.`);
  }
}

class ClientStream<T> extends OutsideStream<T> {
  readonly #session: Session;

  constructor(session: Session, stream: StreamDefinition<T>, key: Key) {
    super(locateStream(stream, keyText(key)));
    this.#session = session;
  }

  get #name(): StreamName {
    const { definition, id } = this.location;
    return [definition.provider, id.namespace, id.key];
  }

  protected override get values(): ValueContext {
    return this.#session;
  }

  protected override get sequencer(): Sequencer {
    return this.#session.sequencer;
  }

  protected override get chain(): Chains['publish'] {
    return this.#session.chains.publish;
  }

  protected override send({
    stream,
    kind,
    items,
    batch,
    id,
    context,
    verbatim,
    extras,
  }: Publication): Promise<unknown> {
    const request: PublishRequest = [
      this.#name,
      kind,
      encodeValue(items, this.#session.classes, 'events'),
      batch,
      id,
      context,
    ];
    if (verbatim !== undefined || extras !== undefined) request.push(verbatim);
    if (extras !== undefined) request.push(extras.headers && Object.fromEntries(extras.headers), extras.tombstone);
    return this.#session.gateways.request(stream.key, extras === undefined ? 'publish' : 'publish-record', request);
  }

  protected override get listen(): Listen {
    return async (listener, options) => {
      subscribeOptions(options, 'subscribe options');
      const opening = new ClientSubscription(this.#session, this.#name, listener, options).open();
      // `observable` and `events` give nothing to await, so this client's next publish waits until the start is fixed.
      this.#session.sequencer.after(this.location.id, opening, ignore).catch(ignore);
      return opening;
    };
  }
}

/** Connects to a cluster, and waits for one that is still starting. */
export async function connect(options: ClientOptions): Promise<Client> {
  clientOptions(options, 'connect options');
  const session = new Session(options);
  try {
    await session.gateways.connection('', options.signal);
  } catch (error) {
    await session.close();
    throw error;
  }
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => {
    closing ??= session.close();
    return closing;
  };
  return {
    grain: (type, key) =>
      new (unhostedReferenceClass(type))({ type: typeNameOf(type), key: keyText(key) }, session) as never,
    stream: <T>(stream: StreamDefinition<T>, key: Key): Stream<T> => new ClientStream(session, stream, key),
    callback: (target) => session.callbacks.add(target),
    close,
    [Symbol.asyncDispose]: close,
  };
}
