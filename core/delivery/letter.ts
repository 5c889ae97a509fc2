import { MillraceError } from '../errors.ts';
import { EFFECT_OVERHEAD } from '../grains/record-format.ts';
import { digest } from '../hashing.ts';
import type { Loss } from '../history/loss.ts';
import { extraWeight } from '../log/entry-codec.ts';
import type { Envelope } from '../log/envelope.ts';
import type { LogEntry, NewEntry } from '../ports/log.ts';
import type { StoredFilter } from '../subscriptions/filters.ts';
import { ANONYMOUS, type Subscriber } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { describeError } from '../values/error-details.ts';
import type { Retries } from './retries.ts';

/** A dead letter as it is stored. It holds the whole event, so it outlives retention. */
export interface Letter {
  readonly id: string;
  readonly provider: string;
  readonly partition: number;
  readonly entry: LogEntry;
  /** `type` is missing for a subscriber outside a grain, and `key` also for an event that no grain could take. */
  readonly subscriber: {
    readonly type: string | undefined;
    readonly key: string | undefined;
    readonly subscription: string;
    /** Tells apart subscribers outside grains that have no name. */
    readonly handle: string | undefined;
  };
  readonly attempts: number;
  /** JSON, as `describeError` gives it. */
  readonly error: string;
  /** The filter that threw, and so has yet to pass the event. */
  readonly filter: StoredFilter | undefined;
  /** Set if the letter stands for all that retention dropped, from this offset through the entry's. */
  readonly lostFrom: number | undefined;
}

export const LETTER_ID = /^[0-9a-z]{9}-[0-9a-z]{11}-[\w-]{16}$/;

const sortable = (value: number, width: number): string =>
  Math.max(0, Math.floor(value)).toString(36).padStart(width, '0');

const MAX_PAYLOAD_BYTES = 4.5 * 2 ** 20;

/** A broker can hold larger events than a turn can commit. The letter then keeps the start, and cannot be replayed. */
function withinLimit(entry: LogEntry): LogEntry {
  const { payload, types = '', context = '' } = entry;
  if (payload.length + types.length + context.length <= MAX_PAYLOAD_BYTES) return entry;
  const fault = `The letter holds only the payload, or its first ${MAX_PAYLOAD_BYTES} bytes. The log has the whole event.`;
  return { ...entry, payload: payload.subarray(0, MAX_PAYLOAD_BYTES), types: undefined, context: undefined, fault };
}

/** The id is derived, so filing a letter twice leaves one. It starts with the event's time, so letters list in order. */
export function letterId(subscription: string, key: string | undefined, { entry, origin }: Envelope): string {
  const unique = digest([subscription, key ?? '', origin.partition], 16);
  return `${sortable(entry.timestamp, 9).slice(-9)}-${sortable(entry.offset, 11)}-${unique}`;
}

export function letterFor(
  provider: string,
  subscriber: Subscriber,
  key: string | undefined,
  event: Envelope,
  retries: Retries | undefined,
): Letter {
  const { fault, origin } = event;
  const lostStream =
    subscriber.kind === 'implicit' ? { namespace: subscriber.namespace, key: key ?? '' } : subscriber.stream;
  const entry = fault?.lostFrom === undefined ? withinLimit(event.entry) : { ...event.entry, ...lostStream };
  const type =
    subscriber.kind === 'implicit'
      ? subscriber.type || undefined
      : subscriber.kind === 'explicit'
        ? subscriber.grain.type
        : undefined;
  const { namespace, kind, payload, types, context, foreign, offset, timestamp, record } = entry;
  return {
    id: letterId(subscriber.id, key, event),
    provider,
    partition: origin.partition,
    entry: {
      namespace,
      key: entry.key,
      kind,
      payload,
      types,
      context,
      foreign,
      fault: entry.fault,
      offset,
      timestamp,
      ...(record && { record }),
    },
    subscriber: {
      type,
      key,
      subscription: subscriber.name,
      handle: subscriber.name === ANONYMOUS ? subscriber.id : undefined,
    },
    attempts:
      fault === undefined ? (retries?.attempts ?? 0) : ((fault.error as { deaths?: number } | undefined)?.deaths ?? 1),
    error: JSON.stringify(describeError(fault === undefined ? retries?.error : fault.error)),
    filter: fault === undefined ? undefined : subscriber.filter?.stored,
    lostFrom: fault?.lostFrom,
  };
}

/** The subscription's name in a letter that holds a publish, and in one about a store or log that lost data. */
export const OUTBOX = '(outbox)';
const HISTORY = '(history)';

/** A grain's publish that can never be sent as things stand. `index` keeps those of one attempt in order. */
export function unsentLetter(
  provider: string,
  { type, key }: GrainAddress,
  entry: NewEntry,
  error: unknown,
  index: number,
): Letter {
  const timestamp = Date.now();
  const unique = digest([provider, entry.namespace, entry.key, entry.id ?? ''], 16);
  return {
    id: `${sortable(timestamp, 9)}-${sortable(index, 11)}-${unique}`,
    provider,
    partition: -1,
    entry: { ...entry, offset: -1, timestamp },
    subscriber: { type, key, subscription: OUTBOX, handle: undefined },
    attempts: 1,
    error: JSON.stringify(describeError(error)),
    filter: undefined,
    lostFrom: undefined,
  };
}

export function lossLetter({ name, message, provider = '', partition = -1, offset = -1 }: Loss): Letter {
  return {
    id: `${sortable(0, 9)}-${sortable(0, 11)}-${digest([provider, partition, name], 16)}`,
    provider,
    partition,
    entry: { namespace: '', key: '', kind: 'item', payload: new Uint8Array(0), offset, timestamp: 0 },
    subscriber: { type: undefined, key: undefined, subscription: HISTORY, handle: undefined },
    attempts: 0,
    error: JSON.stringify(describeError(new MillraceError('EVENTS_LOST', message))),
    filter: undefined,
    lostFrom: offset,
  };
}

/** About how many bytes an entry adds to a grain's record, as a publish or in a letter. */
export function weightInRecord(entry: NewEntry): number {
  const text =
    entry.namespace.length + 3 * entry.key.length + (entry.types?.length ?? 0) + (entry.context?.length ?? 0);
  return EFFECT_OVERHEAD + text + entry.payload.length + extraWeight(entry);
}
