import type { CallbackRouter } from '../calls/callback-router.ts';
import { CALLBACK_TYPE } from '../calls/callbacks.ts';
import type { Session } from '../cluster/inbound.ts';
import type { Locator } from '../cluster/locator.ts';
import type { Shards } from '../cluster/shards.ts';
import type { Channels, StreamLocation } from '../delivery/channels.ts';
import { DurableChannel } from '../delivery/durable-channel.ts';
import type { OutsideSubscription } from '../delivery/outside-subscription.ts';
import { itemSpan } from '../delivery/spans.ts';
import { MillraceError, quote } from '../errors.ts';
import type { SendRequest } from '../grains/router.ts';
import { asciiJson } from '../log/entry-codec.ts';
import type { Envelope } from '../log/envelope.ts';
import type { StartOptions, Starts } from '../log/positions.ts';
import { assertWritable, extrasOf } from '../log/record.ts';
import type { Membership } from '../membership/membership.ts';
import { publishOptions } from '../model/publisher.ts';
import { identifier, oneOf } from '../options.ts';
import { defineStream } from '../schemas/definition.ts';
import type { Receiver, SubscribeOptions } from '../subscriptions/subscription.ts';
import { startOptions } from '../subscriptions/subscription.ts';
import { decodeValue } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import { describeError } from '../values/error-details.ts';
import { keyText } from '../values/keys.ts';
import { parseContext } from '../values/request-context.ts';
import { ignore } from '../waiting.ts';
import { checkedStarts } from '../wire/checks.ts';
import type { Connection } from '../wire/connection.ts';
import { batchLength, toWire } from '../wire/events.ts';
import { protocolError } from '../wire/frames.ts';
import { checkWeight, HeapShare, weigh } from '../wire/weight.ts';
import type {
  CallRequest,
  EventsRequest,
  ProgressRequest,
  PublishRequest,
  StreamName,
  SubscribeReply,
  SubscribeRequest,
  Survey,
  UnsubscribeRequest,
} from './protocol.ts';

const MAX_SUBSCRIPTIONS = 100_000;
const PROGRESS_INTERVAL_MS = 30_000;
const entryKind = oneOf('item', 'error', 'complete');

/** A value that is shorter is not worth weighing: what every request is counted for covers it. */
const LIGHT_BYTES = 512;
const EVENT_WEIGHT = 256;
const SUBSCRIPTION_WEIGHT = 4096;
/** A filter's compiled form is this many times as large as its data. */
const COMPILED_FACTOR = 12;

// The heap is the process's, so all of its silos and their clients have these in common.
const requests = new HeapShare("Clients' open requests take a quarter of the silo's heap. Await your calls.");
const subscriptions = new HeapShare("Clients' subscriptions and their filters take a quarter of the silo's heap.");

const weighValue = (bytes: unknown): number =>
  bytes instanceof Uint8Array && bytes.length >= LIGHT_BYTES ? weigh(bytes) : 0;

/** Counts `weight` until the work is done, or refuses to begin it. */
function holding(weight: number, work: () => Promise<unknown>): Promise<unknown> {
  requests.take(weight);
  if (weight === 0) return work();
  return (async () => work())().finally(() => {
    requests.held -= weight;
  });
}

function checkResumption(channel: DurableChannel | undefined, starts: Starts, log: number | undefined): void {
  if (log !== channel?.tag)
    throw new MillraceError('LOG_REPLACED', 'The subscription was reading another log than the cluster has now.');
  // A partition that was added a moment ago is noticed by each silo in its own time, so the client tries again.
  if (starts.some(([partition]) => partition >= (channel?.readers.length ?? 0)))
    throw new MillraceError(
      'SILO_UNAVAILABLE',
      'This silo does not know a partition that the subscription was reading.',
    );
}

export interface ClientSessionParts {
  readonly membership: Pick<Membership, 'table'>;
  readonly shards: Pick<Shards, 'begun'>;
  readonly locator: Pick<Locator, 'knows'>;
  readonly send: SendRequest;
  readonly callbacks: CallbackRouter;
  readonly channels: Channels;
  readonly values: ValueContext;
}

/** A silo's side of one client's connection. The connection is the client's lease: its subscriptions end with it. */
export class ClientSession implements Session {
  readonly #parts: ClientSessionParts;
  readonly #connection: Connection;
  readonly #subscriptions = new Map<number, { opening: Promise<OutsideSubscription>; weight: number }>();
  #client: string | undefined;
  readonly #timer = setInterval(() => this.#sendProgress(), PROGRESS_INTERVAL_MS).unref();

  constructor(parts: ClientSessionParts, connection: Connection) {
    this.#parts = parts;
    this.#connection = connection;
    connection.share = requests;
  }

  end(): void {
    const { clients } = this.#parts.callbacks;
    if (this.#client !== undefined && clients.get(this.#client) === this.#connection) clients.delete(this.#client);
    clearInterval(this.#timer);
    for (const number of this.#subscriptions.keys()) this.#unsubscribe([number, false]).catch(ignore);
  }

  serve(operation: string, payload: unknown, signal: AbortSignal | undefined): unknown {
    switch (operation) {
      case 'call':
        return holding(weighValue((payload as CallRequest)[2][1]), () => this.#call(payload as CallRequest, signal));
      case 'publish':
      case 'publish-record':
        return holding(weighValue((payload as PublishRequest)[2]), () => this.#publish(payload as PublishRequest));
      case 'subscribe':
        return this.#subscribe(payload as SubscribeRequest);
      case 'unsubscribe':
        return this.#unsubscribe(payload as UnsubscribeRequest);
      case 'forget':
        return this.#forget(...(payload as [StreamName, string]));
      case 'resolve':
        return this.#resolve(...(payload as [StreamName, Uint8Array]));
      case 'survey':
        return this.#survey(String(payload));
      default:
        throw protocolError(`There is no operation ${quote(operation)}.`);
    }
  }

  /** The client also says who it is, which is how its callbacks are found. */
  #survey(client: string): Survey {
    this.#assertBegun();
    this.#client ??= client;
    this.#parts.callbacks.clients.set(this.#client, this.#connection);
    return this.#members();
  }

  /** Tells of a new table at once. By the client's next survey, every silo that it knows of could have stopped. */
  announce(): void {
    if (this.#client !== undefined) this.#notify('survey', this.#members());
  }

  #members(): Survey {
    const { version, members, shards } = this.#parts.membership.table;
    return [version, members.map(({ address = '' }) => address), [...shards]];
  }

  #assertBegun(): void {
    if (!this.#parts.shards.begun) throw new MillraceError('SILO_UNAVAILABLE', 'The silo is still starting.');
  }

  #call([type, key, [method, args, terms]]: CallRequest, signal: AbortSignal | undefined): Promise<unknown> {
    this.#assertBegun();
    if (type === CALLBACK_TYPE) return this.#parts.callbacks.call(keyText(key), [String(method), args, terms], signal);
    if (!this.#parts.locator.knows(type)) identifier(type, "A grain's type");
    return this.#parts.send(
      { type, key: keyText(key) },
      { operation: 'call', payload: [String(method), args, terms], signal },
    );
  }

  #locate([provider, namespace, key]: StreamName): StreamLocation {
    this.#assertBegun();
    return this.#parts.channels.locate(defineStream(namespace, { provider }), keyText(key));
  }

  #publish([name, kind, bytes, batch, id, contextText, marks, headers, tombstone]: PublishRequest): Promise<unknown> {
    const { channel, id: stream } = this.#locate(name);
    entryKind(kind, "An event's kind");
    if (id !== undefined || headers !== undefined || tombstone !== undefined)
      publishOptions({ id, headers, tombstone }, 'publish options');
    const extras = extrasOf(kind, headers, tombstone);
    if (extras !== undefined) assertWritable(channel, extras);
    const verbatim = kind === 'item' && Array.isArray(marks) ? marks : undefined;
    const items = decodeValue(bytes, this.#parts.values);
    if (!Array.isArray(items) || (!batch && items.length !== 1))
      throw protocolError('A publish holds no list of items.');
    const context = parseContext(contextText);
    return holding(batch ? items.length * EVENT_WEIGHT : 0, () =>
      channel.publish({ stream, kind, items, batch, id, context: context && asciiJson(context), extras, verbatim }),
    );
  }

  #forget(stream: StreamName, name: string): Promise<void> {
    const { channel, id } = this.#locate(stream);
    return channel.forget(id, name);
  }

  #resolve(name: StreamName, options: Uint8Array): Promise<Starts> {
    const { channel, id } = this.#locate(name);
    checkWeight(weighValue(options));
    const to = decodeValue(options, this.#parts.values);
    startOptions(to, 'rewind options');
    return channel.subscriptions.positions.resolveStart(id, to as StartOptions);
  }

  async #subscribe([number, name, bytes, resume, pulled, log]: SubscribeRequest): Promise<SubscribeReply> {
    if (this.#subscriptions.size >= MAX_SUBSCRIPTIONS || this.#subscriptions.has(number)) {
      throw new MillraceError('OVERLOADED', `A client may have ${MAX_SUBSCRIPTIONS} subscriptions on one silo.`);
    }
    const location = this.#locate(name);
    const durable = location.channel instanceof DurableChannel ? location.channel : undefined;
    if (resume !== undefined) checkResumption(durable, checkedStarts(resume), log);
    const listener = {
      observation: this.#receiver(number),
      onEnd: ignore,
      onLoss: (error: MillraceError) => this.#tell([number, [], JSON.stringify(describeError(error))]),
      exclusive: true,
      pulled: pulled === true,
      resume,
    };
    const weight = SUBSCRIPTION_WEIGHT + COMPILED_FACTOR * weighValue(bytes);
    subscriptions.take(weight);
    const open = async (): Promise<OutsideSubscription> =>
      location.channel.listen(location.id, listener, decodeValue(bytes, this.#parts.values) as SubscribeOptions);
    const opening = open();
    this.#subscriptions.set(number, { opening, weight });
    opening.catch(() => void this.#remove(number));
    return [(await opening).starts, durable?.tag];
  }

  async #unsubscribe([number, forget, reached = []]: UnsubscribeRequest): Promise<void> {
    const starts = checkedStarts(reached);
    const handle = await this.#remove(number);
    handle?.reach(starts);
    await (forget ? handle?.unsubscribe() : handle?.close());
  }

  #remove(number: number): Promise<OutsideSubscription> | undefined {
    const { opening, weight = 0 } = this.#subscriptions.get(number) ?? {};
    this.#subscriptions.delete(number);
    subscriptions.held -= weight;
    return opening;
  }

  #receiver(number: number): Receiver {
    const { values } = this.#parts;
    const connection = this.#connection;
    return {
      span: (events, index, limit) => itemSpan(events, index, batchLength(events, index, limit)),
      deliver: async (events: readonly Envelope[], index: number, count: number, _name: string, attempt: number) => {
        const batch = events.slice(index, index + count);
        const decoding = batch.flatMap((event) => event.decode() ?? []);
        if (decoding.length > 0) await Promise.all(decoding);
        const wire = batch.map((event) => toWire(event, values, true));
        await connection.request('events', [number, wire, attempt] satisfies EventsRequest);
      },
    };
  }

  /** Keeps an idle subscription's place up to date at the client, so that retention is not past it at a reconnection. */
  #sendProgress(): void {
    for (const [number, { opening }] of this.#subscriptions)
      opening.then((handle) => this.#tell([number, handle.progress(), undefined]), ignore);
  }

  #tell(progress: ProgressRequest): void {
    this.#notify('progress', progress);
  }

  #notify(operation: string, payload: unknown): void {
    (async () => this.#connection.request(operation, payload))().catch(ignore);
  }
}
