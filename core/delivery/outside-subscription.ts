import { MillraceError, quote } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Epochs, StartOptions, Starts } from '../log/positions.ts';
import { startIn } from '../log/positions.ts';
import { positionOf } from '../log/start.ts';
import type { StreamId } from '../ports/log.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { StoredFilter } from '../subscriptions/filters.ts';
import type { OutsideSubscriber, Receiver, SubscribeOptions } from '../subscriptions/subscription.ts';
import { ANONYMOUS, startOptions, subscribeOptions } from '../subscriptions/subscription.ts';
import { abortable, aborted, ignore, isThenable } from '../waiting.ts';
import type { Channel, ListenerParts } from './channel.ts';

/** The handle of a subscription that was made outside a grain. None of its methods waits for a running handler. */
export interface Subscription extends AsyncDisposable {
  /** Ends it, and forgets a named one's position. */
  unsubscribe(): Promise<void>;
  /** Ends it, and keeps a named one's position for the next `subscribe` under that name. Disposing does this. */
  close(): Promise<void>;
  /** Moves it to another position. */
  rewind(to: StartOptions): Promise<void>;
  /**
   * A start from which another subscription would go on where this one has got to. It keeps ahead of retention while
   * the stream is quiet. There is none once it has ended, or on a stream that cannot start from a token.
   */
  position(): StartOptions | undefined;
}

/** Who is listening. */
export interface Listener {
  readonly observation: Receiver;
  /** Hears why the subscription ended, unless its own handle ended it. */
  onEnd(reason: MillraceError): void;
  /** It ends if retention overtakes it, instead of going on after the dead letter. */
  readonly endsOnLoss?: boolean;
  /** Hears that retention has overtaken it. */
  onLoss?(error: MillraceError): void;
  /** It cannot share a named subscription with a listener that has it already. */
  readonly exclusive?: boolean;
  readonly pulled?: boolean;
  /** Where a client had got to, which comes before both the options and a stored position. */
  readonly resume?: Starts | undefined;
}

/** What is stored for a named subscription. The stream and name are there for whoever inspects the store. */
interface NamedRecord {
  readonly namespace: string;
  readonly key: string;
  readonly name: string;
  readonly filter: StoredFilter | undefined;
  readonly starts: Starts;
  readonly epochs?: Epochs | undefined;
}

/** A position that only other streams' events have moved is stored this often, to keep it ahead of retention. */
const IDLE_SAVE_MS = 30_000;

interface Location {
  readonly channel: Channel;
  readonly id: StreamId;
}

export class OutsideSubscription implements Subscription {
  readonly #parts: ListenerParts;
  readonly #location: Location;
  readonly #listener: Listener;
  readonly #options: SubscribeOptions;
  readonly #filter: StoredFilter | undefined;
  readonly #recordKey: string | undefined;
  #subscriber: OutsideSubscriber | undefined;
  #closing: Promise<void> | undefined;
  #handling: Promise<void> | undefined;
  #reached: Starts = [];
  #unsaved = false;
  #saved = '';
  #savedAt = 0;

  private constructor(parts: ListenerParts, location: Location, listener: Listener, options: SubscribeOptions) {
    const { channel, id } = location;
    this.#parts = parts;
    this.#location = location;
    this.#listener = listener;
    this.#options = options;
    this.#filter = channel.subscriptions.filters.check(options.filter);
    this.#recordKey = options.name && recordKeys.named(channel.name, id.namespace, id.key, options.name);
  }

  static async open(
    parts: ListenerParts,
    location: Location,
    listener: Listener,
    options: SubscribeOptions,
  ): Promise<OutsideSubscription> {
    parts.lifetime.assertRunning();
    subscribeOptions(options, 'subscribe options');
    const { channel } = location;
    const handle = new OutsideSubscription(parts, location, listener, options);
    const key = handle.#recordKey;
    const taken = key === undefined ? undefined : channel.named.get(key);
    if (taken !== undefined) return handle.#join(await taken.catch(() => undefined));

    const opening = handle.#open().then(() => handle);
    if (key !== undefined) channel.named.set(key, opening);
    // `observable` and `events` give nothing to await, so this silo's next publish waits until the start is fixed.
    void channel.sequencer.after(location.id, opening, ignore).catch(ignore);
    return opening;
  }

  /** The name is in use in this silo, or was until a moment ago. */
  async #join(other: OutsideSubscription | undefined): Promise<OutsideSubscription> {
    if (!other || other.#closing !== undefined) {
      if (other) await other.#closing?.catch(ignore);
      return OutsideSubscription.open(this.#parts, this.#location, this.#listener, this.#options);
    }
    const name = this.#options.name as string;
    const { filters } = this.#location.channel.subscriptions;
    filters.assertSame(name, other.#filter, this.#filter);
    if (!this.#listener.exclusive && !other.#listener.exclusive) return other;
    throw new MillraceError(
      'SUBSCRIPTION_CONFLICT',
      `The subscription ${quote(name)} already has a reader. Close that one first.`,
    );
  }

  async #open(): Promise<void> {
    const { channel } = this.#location;
    const { signal } = this.#options;
    try {
      const starts = await abortable(signal, () => this.#findStart());
      this.#parts.lifetime.assertRunning();
      if (signal?.aborted) throw aborted(signal);
      channel.handles.add(this);
      signal?.addEventListener('abort', this.#onAbort, { once: true });
      this.#attach(starts);
    } catch (error) {
      // The caller registers the name after this has begun, which may be after it has failed.
      await undefined;
      if (this.#recordKey !== undefined) channel.named.delete(this.#recordKey);
      throw error;
    }
  }

  async #findStart(): Promise<Starts> {
    const { channel, id } = this.#location;
    const { records } = this.#parts;
    const { filters, positions } = channel.subscriptions;
    if (this.#listener.resume !== undefined) return this.#listener.resume;
    if (this.#recordKey === undefined || !channel.durable) return positions.resolveStart(id, this.#options);
    const stored =
      (await records.get<NamedRecord>(this.#recordKey)) ??
      (await records.create(this.#recordKey, this.#record(await positions.resolveStart(id, this.#options))));
    filters.assertSame(stored.name, stored.filter, this.#filter);
    return positions.surviving(stored.starts, stored.epochs);
  }

  get starts(): Starts {
    return this.#subscriber?.starts ?? [];
  }

  progress(): Starts {
    const confirmed = this.#subscriber === undefined ? [] : this.#location.channel.progressOf(this.#subscriber);
    return confirmed.map(([partition, offset]) => [
      partition,
      Math.max(offset, startIn(this.#reached, partition) ?? 0),
    ]);
  }

  position(): StartOptions | undefined {
    const { channel, id } = this.#location;
    return positionOf(id, channel.tag, this.progress());
  }

  /** A client that is about to close it has handled everything before these positions. */
  reach(starts: Starts): void {
    this.#reached = starts;
  }

  get pulled(): boolean {
    return this.#listener.pulled === true;
  }

  unsubscribe(): Promise<void> {
    const key = this.#recordKey;
    const forget = async (): Promise<void> => (key === undefined ? undefined : this.#parts.records.remove(key));
    return this.#closing === undefined ? this.#finish(forget) : this.#closing.then(forget);
  }

  close(): Promise<void> {
    return this.#closing ?? this.#finish(() => this.save(true));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async rewind(to: StartOptions): Promise<void> {
    startOptions(to, 'rewind options');
    const { positions } = this.#location.channel.subscriptions;
    const starts = await positions.resolveStart(this.#location.id, to);
    if (this.#closing !== undefined) throw new MillraceError('NOT_FOUND', 'The subscription has ended.');
    this.#detach();
    this.#attach(starts);
    await this.save(true);
  }

  /** Ends it from the silo's side, and tells the listener why. */
  end(reason: MillraceError): Promise<void> {
    if (this.#closing === undefined) this.#listener.onEnd(reason);
    return this.close();
  }

  /** Stores a named subscription's position, if it is worth it or `always`. It reads the position at once. */
  async save(always: boolean): Promise<void> {
    const { channel } = this.#location;
    if (this.#recordKey === undefined || this.#subscriber === undefined || !channel.durable) return;
    if (!always && !this.#unsaved && performance.now() - this.#savedAt < IDLE_SAVE_MS) return;
    const starts = this.progress();
    this.#unsaved = false;
    this.#savedAt = performance.now();
    if (String(starts) === this.#saved) return;
    await this.#parts.records.update(this.#recordKey, () => this.#record(starts));
    this.#saved = String(starts);
  }

  #finish(store: () => Promise<void>): Promise<void> {
    const { channel } = this.#location;
    this.#closing = store().finally(() => {
      if (this.#recordKey !== undefined) channel.named.delete(this.#recordKey);
    });
    this.#detach();
    channel.handles.delete(this);
    this.#options.signal?.removeEventListener('abort', this.#onAbort);
    return this.#closing;
  }

  #record(starts: Starts): NamedRecord {
    const { id, channel } = this.#location;
    const epochs = channel.subscriptions.positions.epochsOf(starts);
    return { ...id, name: this.#options.name as string, filter: this.#filter, starts, ...(epochs && { epochs }) };
  }

  #attach(starts: Starts): void {
    const { channel, id: stream } = this.#location;
    const id = uniqueId();
    this.#subscriber = {
      kind: 'outside',
      id,
      name: this.#options.name ?? ANONYMOUS,
      filter: channel.subscriptions.filterOf(this.#filter),
      stream,
      starts,
      epochs: channel.subscriptions.positions.epochsOf(starts),
      observation: this.#oneAtATime(id),
      pulled: this.pulled,
      passed: this.#passed,
    };
    channel.subscriptions.outside.add(this.#subscriber);
    channel.joined(this.#subscriber);
  }

  /** Events can come by several lanes: one for each partition, a new one after a rewind, and a replay. */
  #oneAtATime(id: string): Receiver {
    const { observation } = this.#listener;
    const deliver: Receiver['deliver'] = (...args) => {
      if (this.#handling !== undefined) return this.#handling.then(() => deliver(...args));
      if (this.#subscriber?.id !== id) return undefined;
      const result = observation.deliver(...args);
      if (!isThenable(result)) return result;
      const finished = (): void => {
        this.#handling = undefined;
      };
      this.#handling = Promise.resolve(result).then(finished, finished);
      return result;
    };
    return { span: (events, index, limit) => observation.span(events, index, limit), deliver };
  }

  #detach(): void {
    const { channel } = this.#location;
    if (this.#subscriber === undefined) return;
    channel.subscriptions.outside.delete(this.#subscriber);
    channel.left(this.#subscriber);
    this.#subscriber = undefined;
  }

  readonly #passed = ({ fault }: Envelope): void => {
    this.#unsaved = true;
    if (fault?.lostFrom === undefined) return;
    this.#listener.onLoss?.(fault.error as MillraceError);
    if (this.#listener.endsOnLoss) this.end(fault.error as MillraceError).catch(ignore);
  };

  readonly #onAbort = (): void => {
    this.end(aborted(this.#options.signal as AbortSignal)).catch(ignore);
  };
}
