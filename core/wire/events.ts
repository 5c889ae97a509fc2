import { type EntryCodec, roughWeight } from '../log/entry-codec.ts';
import { Envelope, type Origin } from '../log/envelope.ts';
import { copyHeaders } from '../log/record.ts';
import type { LogEntry, RecordMetadata } from '../ports/log.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import { describeError, reviveError } from '../values/error-details.ts';
import type { Connection } from './connection.ts';
import { protocolError } from './frames.ts';

const MAX_SHARED_EVENTS = 16_384;
const MAX_SHARED_BYTES = 16 * 2 ** 20;
/** The most payload that one message carries, unless a single event is larger. */
const MAX_BATCH_BYTES = 2 ** 20;
/** A compact payload, such as Avro's, leaves out the names of the fields that its item is sent with. */
const DECODED_FACTOR = 16;

/** An event on the wire. It has the log's own payload, or a `value` for a reader that lacks the log's codec, or both. */
export type WireEvent = [
  entry: LogEntry,
  log: number,
  partition: number,
  value: Uint8Array | undefined,
  fault: [error: string, lostFrom: number | undefined] | undefined,
];

const NO_BYTES = new Uint8Array(0);

/** `decoded` sends the item itself. A simple stream's events have no payload, and always go that way. */
export function toWire(event: Envelope, values: ValueContext, decoded: boolean): WireEvent {
  const { namespace, key, kind, payload, types, context, foreign, fault: why, offset, timestamp, record } = event.entry;
  const { epoch } = event.entry;
  const { fault, origin } = event;
  const value =
    decoded || origin.codec === undefined
      ? encodeValue(event.view(), values.classes, 'event')
      : awaitedValue(event, values);
  const entry = {
    namespace,
    key,
    kind,
    payload: decoded ? NO_BYTES : payload,
    types,
    context,
    foreign,
    fault: why,
    offset,
    timestamp,
  };
  return [
    record === undefined && epoch === undefined ? entry : { ...entry, record, epoch },
    origin.log,
    origin.partition,
    value,
    fault && [JSON.stringify(describeError(fault.error)), fault.lostFrom],
  ];
}

/** Spares the other silo a wait for the codec. What cannot be sent is decoded there, and fails there if it must. */
function awaitedValue(event: Envelope, values: ValueContext): Uint8Array | undefined {
  try {
    return event.awaited ? encodeValue(event.view(), values.classes, 'event') : undefined;
  } catch {
    return undefined;
  }
}

export function fromWire(
  [entry, log, partition, value, fault]: WireEvent,
  values: ValueContext,
  codec: EntryCodec | undefined,
): Envelope {
  const origin: Origin = { log, partition, codec: value === undefined ? codec : undefined };
  const event =
    value === undefined ? new Envelope(entry, origin) : new Envelope(entry, origin, decodeValue(value, values));
  if (fault !== undefined) event.fault = { error: reviveError(JSON.parse(fault[0])), lostFrom: fault[1] };
  return event;
}

/** How many of the events from `index` on fit in one message. */
export function batchLength(events: readonly Envelope[], index: number, limit: number): number {
  let count = 0;
  for (let bytes = 0; count < limit && index + count < events.length; count++) {
    const event = events[index + count] as Envelope;
    bytes += event.awaited ? DECODED_FACTOR * event.weight : event.weight;
    if (count > 0 && bytes > MAX_BATCH_BYTES) break;
  }
  return count;
}

/** Events by number, or whole with a new number. The receiver may forget those numbered below `oldest`. */
export type SharedEvents = [oldest: number, events: (number | [number, WireEvent])[]];

/** Sends each event over a connection once, however many subscribers it has on the other side. */
export class EventSender {
  readonly #numbers = new WeakMap<Envelope, number>();
  readonly #weights = new Map<number, number>();
  #oldest = 0;
  #next = 0;
  #bytes = 0;

  /** `send` must throw if it sends nothing, since the other side then has not heard of the new events. */
  send<T>(events: readonly Envelope[], values: ValueContext, send: (shared: SharedEvents) => T): T {
    while (this.#weights.size > MAX_SHARED_EVENTS || this.#bytes > MAX_SHARED_BYTES) {
      this.#bytes -= this.#weights.get(this.#oldest) ?? 0;
      this.#weights.delete(this.#oldest++);
    }
    let next = this.#next;
    const wire = events.map((event): SharedEvents[1][number] => {
      const known = this.#numbers.get(event) ?? -1;
      return known >= this.#oldest ? known : [next++, toWire(event, values, false)];
    });
    const result = send([this.#oldest, wire]);
    this.#next = next;
    for (const [index, sent] of wire.entries()) {
      if (typeof sent === 'number') continue;
      const weight = (sent[1][3]?.length ?? 0) + roughWeight(sent[1][0]);
      this.#numbers.set(events[index] as Envelope, sent[0]);
      this.#weights.set(sent[0], weight);
      this.#bytes += weight;
    }
    return result;
  }
}

const ownRecord = (record: RecordMetadata): RecordMetadata => ({ ...record, headers: copyHeaders(record.headers) });

/** The other end of an `EventSender`. */
export class EventReceiver {
  readonly #known = new Map<number, WireEvent | Envelope>();

  /** Must see every message, in order, even one whose request is refused. */
  note([oldest, events]: SharedEvents): void {
    for (const number of this.#known.keys()) {
      if (number >= oldest) break;
      this.#known.delete(number);
    }
    for (const event of events) {
      if (typeof event === 'number') continue;
      // The bytes are views of a whole frame, which a remembered event must not keep alive.
      const [entry, log, partition, value, fault] = event[1];
      this.#known.set(event[0], [
        { ...entry, payload: Buffer.from(entry.payload), record: entry.record && ownRecord(entry.record) },
        log,
        partition,
        value && Buffer.from(value),
        fault,
      ]);
    }
    if (this.#known.size > 64 * MAX_SHARED_EVENTS) throw protocolError('Too many events are being remembered.');
  }

  open([, events]: SharedEvents, values: ValueContext, codec: EntryCodec | undefined): Envelope[] {
    return events.map((each) => {
      const number = typeof each === 'number' ? each : each[0];
      const known = this.#known.get(number);
      if (known === undefined) throw protocolError('An event is named that was never sent.');
      const event = known instanceof Envelope ? known : fromWire(known, values, codec);
      this.#known.set(number, event);
      return event;
    });
  }
}

const senders = new WeakMap<Connection, EventSender>();

export function eventSenderOf(connection: Connection): EventSender {
  const sender = senders.get(connection) ?? new EventSender();
  senders.set(connection, sender);
  return sender;
}
