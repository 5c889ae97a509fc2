import { hasCode, MillraceError } from '../errors.ts';
import type { Upgrade } from '../history/lineage.ts';
import type { LogEntry, StreamId } from '../ports/log.ts';
import type { ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { parseContext, type RequestContext } from '../values/request-context.ts';
import { ignore, isThenable } from '../waiting.ts';
import { type EntryCodec, roughWeight } from './entry-codec.ts';
import type { BrokerRecord } from './record.ts';
import { describeRecord } from './record.ts';
import { makeToken, streamTag, type Token } from './token.ts';
import type { UserCodec } from './user-codec.ts';

/** The partition that an event was read from. */
export interface Origin {
  /** The log's tag, as tokens carry it. */
  readonly log: number;
  readonly partition: number;
  /** Missing for a simple stream, whose events are never encoded. */
  readonly codec: EntryCodec | undefined;
  /** For a partition that is read here: what stands in for the epoch that a start from release 0.1.0 lacks. */
  readonly upgrade?: () => Upgrade | undefined;
}

/** Why an event goes to the dead letters without reaching a handler. */
export interface Fault {
  readonly error: unknown;
  /** For a stand-in for all that retention dropped, from this offset through the stand-in's own. */
  readonly lostFrom?: number;
}

const UNDECODED = Symbol('undecoded');

/** What a user's codec made of a payload. */
class Answer {
  readonly item: unknown;
  readonly error: unknown;
  /** It is plain data, and readers copy it. Otherwise each has the codec make its own. */
  readonly copied: boolean;
  /** A filter has seen it, so no handler may have it. */
  seen = false;

  constructor(item: unknown, error: unknown, copied: boolean) {
    this.item = item;
    this.error = error;
    this.copied = copied;
  }

  get(): unknown {
    if (this.error !== undefined) throw this.error;
    return this.item;
  }
}

/** One event on its way to subscribers, who share it. Each gets an item of its own. */
export class Envelope {
  readonly entry: LogEntry;
  readonly origin: Origin;
  fault: Fault | undefined;
  /** The item. With a user's codec it is an `Answer`, or a promise while one is on its way. */
  #shared: unknown;
  #taken = false;
  #token: Token | undefined;
  #context: RequestContext | undefined;

  constructor(entry: LogEntry, origin: Origin, value: unknown = UNDECODED) {
    this.entry = entry;
    this.origin = origin;
    this.#shared = value;
    if (entry.fault !== undefined) this.fault = { error: new MillraceError('INVALID_EVENT', entry.fault) };
  }

  /** Stands for the offsets from `from` up to `to`, which retention dropped before they were read. */
  static lost(origin: Origin, from: number, to: number): Envelope {
    const entry = {
      namespace: '',
      key: '',
      kind: 'item',
      payload: new Uint8Array(0),
      offset: to - 1,
      timestamp: 0,
    } as const;
    const message = `Retention dropped offsets ${from} to ${to - 1} of partition ${origin.partition} before this subscription read them. Raise retention, or make the subscriber faster.`;
    const envelope = new Envelope(entry, origin);
    envelope.fault = { error: new MillraceError('EVENTS_LOST', message), lostFrom: from };
    return envelope;
  }

  get token(): Token {
    if (this.#token !== undefined) return this.#token;
    const token = makeToken(this.origin.log, streamTag(this.entry), this.origin.partition, this.entry.offset);
    // Only an event with several readers is asked again. For any other it would be more to carry until the commit.
    if (this.#shared !== UNDECODED) this.#token = token;
    return token;
  }

  get context(): RequestContext | undefined {
    this.#context ??= parseContext(this.entry.context);
    return this.#context;
  }

  /** About how many bytes it holds. Another program can make a record's headers far larger than its payload. */
  get weight(): number {
    return roughWeight(this.entry);
  }

  /** Where a reader has to resume to get this event again. */
  get resumeAt(): number {
    return this.fault?.lostFrom ?? this.entry.offset;
  }

  /** An asynchronous codec has given its item, which another silo need not wait for again. */
  get awaited(): boolean {
    return this.#shared instanceof Answer && this.#shared.copied;
  }

  get #custom(): UserCodec | undefined {
    const custom = this.origin.codec?.custom;
    return custom !== undefined && this.entry.kind === 'item' ? custom : undefined;
  }

  /** Has a user's codec decode it now. A promise says that `peek` has to wait, and rejects only in an outage. */
  decode(): Promise<void> | undefined {
    const custom = this.#custom;
    if (custom === undefined || this.fault !== undefined || this.#shared instanceof Answer) return undefined;
    if (this.#shared instanceof Promise) return this.#shared;
    const succeeded = (item: unknown): void => {
      this.#shared = new Answer(item, undefined, custom.waits);
    };
    const failed = (error: unknown): void => {
      this.#shared = new Answer(undefined, error, false);
    };
    try {
      const item = custom.decode(this.entry.payload);
      if (!isThenable(item)) return void succeeded(item);
      const decoding = Promise.resolve(item).then(succeeded, (error: unknown) => {
        if (!hasCode(error, 'LOG_UNAVAILABLE')) return failed(error);
        this.#shared = UNDECODED;
        throw error;
      });
      decoding.catch(ignore);
      this.#shared = decoding;
      return decoding;
    } catch (error) {
      return void failed(error);
    }
  }

  /** The item, for a filter to read. */
  peek(): unknown {
    const custom = this.#custom;
    if (custom !== undefined) custom.filtered = true;
    return this.view();
  }

  /** The item, for reading only. */
  view(): unknown {
    if (this.#custom !== undefined) {
      this.decode();
      if (!(this.#shared instanceof Answer)) {
        if (this.fault !== undefined) return undefined;
        throw new MillraceError('INVALID_EVENT', 'The codec had always answered at once, so it was not waited for.');
      }
      this.#shared.seen = true;
      return this.#shared.get();
    }
    if (this.#shared === UNDECODED) this.#shared = this.origin.codec?.decode(this.entry);
    return this.#shared;
  }

  /**
   * The item, to keep. The first taker decodes it, and later ones copy, which is several times faster.
   * It is a promise if a user's codec is asynchronous and was not waited for.
   */
  take(context: ValueContext): unknown {
    const answer = this.#shared;
    if (answer instanceof Answer) {
      if (answer.copied) return copyValue(answer.item, context, 'event');
      if (!answer.seen && answer.error === undefined) this.#shared = UNDECODED;
      if (!answer.seen || answer.error !== undefined) return answer.get();
    }
    const { codec } = this.origin;
    const first = !this.#taken && this.#shared === UNDECODED;
    this.#taken = true;
    if (codec !== undefined && (first || !codec.isPlain(this.entry))) return codec.decode(this.entry, context);
    return copyValue(this.view(), context, 'event');
  }

  describe(subscription: string, attempt: number): StreamEvent {
    const { namespace, key, timestamp, context, record } = this.entry;
    const event = { stream: { namespace, key }, subscription, token: this.token, timestamp, attempt };
    const described: StreamEvent = context === undefined ? event : Object.assign(event, { context: this.context });
    return record === undefined
      ? described
      : Object.assign(described, { record: describeRecord(record, this.origin.partition) });
  }

  /** The same event, as a dead letter for one subscriber. */
  withFault(error: unknown): Envelope {
    const copy = new Envelope(this.entry, this.origin);
    copy.fault = { error };
    return copy;
  }

  /** The same event, no longer holding on to the whole page that its payload is a view of. */
  detached(): Envelope {
    const copy = new Envelope({ ...this.entry, payload: Buffer.from(this.entry.payload) }, this.origin);
    copy.fault = this.fault;
    if (this.awaited) copy.#shared = this.#shared;
    return copy;
  }
}

/** What a handler is told about an event, beside its item. */
export interface StreamEvent {
  /** The stream that it was published to. */
  readonly stream: StreamId;
  /** The name of the subscription that it arrived by. */
  readonly subscription: string;
  /** Its place in the stream, which is the same each time that it is delivered. */
  readonly token: Token;
  /** When it was appended, in milliseconds since the epoch. */
  readonly timestamp: number;
  /** 1, and one more for each time that its handler has thrown since the silo started. */
  readonly attempt: number;
  /** The context that it was published under, if there was one. */
  readonly context?: RequestContext;
  /** On Kafka: the record, if another program wrote it or it was published with headers. */
  readonly record?: BrokerRecord;
}
