import { parseContext, type RequestContext } from '../calls/context.ts';
import { MillraceError } from '../errors.ts';
import type { LogEntry } from '../ports/log.ts';
import { type EntryCodec, roughWeight } from '../streams/entry-codec.ts';
import type { StreamEvent } from '../streams/observer.ts';
import { makeToken, streamTag, type Token } from '../streams/token.ts';
import type { ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';

/** The partition that an event was read from. */
export interface Origin {
  /** The log's tag, as tokens carry it. */
  readonly log: number;
  readonly partition: number;
  /** Missing for a simple stream, whose events are never encoded. */
  readonly codec: EntryCodec | undefined;
}

/** Why an event goes to the dead letters without reaching a handler. */
export interface Fault {
  readonly error: unknown;
  /** For a stand-in for all that retention dropped, from this offset through the stand-in's own. */
  readonly lostFrom?: number;
}

const UNDECODED = Symbol('undecoded');

/** One event on its way to subscribers, who share it. Each gets an item of its own. */
export class Envelope {
  readonly entry: LogEntry;
  readonly origin: Origin;
  fault: Fault | undefined;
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

  /** The item, for reading only. */
  peek(): unknown {
    if (this.#shared === UNDECODED) this.#shared = this.origin.codec?.decode(this.entry);
    return this.#shared;
  }

  /** The item, to keep. The first taker decodes it, and later ones copy, which is several times faster. */
  take(context: ValueContext): unknown {
    const { codec } = this.origin;
    const first = !this.#taken && this.#shared === UNDECODED;
    this.#taken = true;
    if (codec !== undefined && (first || !codec.isPlain(this.entry))) return codec.decode(this.entry, context);
    return copyValue(this.peek(), context, 'event');
  }

  describe(subscription: string, attempt: number): StreamEvent {
    const { namespace, key, timestamp } = this.entry;
    const event = { stream: { namespace, key }, subscription, token: this.token, timestamp, attempt };
    return this.entry.context === undefined ? event : { ...event, context: this.context };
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
    return copy;
  }
}
