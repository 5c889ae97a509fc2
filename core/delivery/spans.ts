import type { Envelope } from '../log/envelope.ts';
import { BYTES_PER_BUFFERED_EVENT } from '../log/recent-events.ts';
import type { LogEntry } from '../ports/log.ts';

/** The most events that one `nextBatch` call, or one turn, takes. */
export const MAX_RUN_EVENTS = 1024;

/** Each of another program's records may have a trace of its own, which would leave every batch with one item. */
const batchContext = ({ context, record }: LogEntry): string | undefined => (record?.traced ? undefined : context);

/** How many events from `first` on go with it, up to `limit`. It is at least 1. */
function spanOf(
  events: readonly Envelope[],
  first: number,
  limit: number,
  fits: (event: Envelope, head: LogEntry) => boolean,
): number {
  const head = (events[first] as Envelope).entry;
  const most = Math.min(limit, events.length - first);
  let count = 0;
  while (count < most && fits(events[first + count] as Envelope, head)) count++;
  return Math.max(1, count);
}

const isLikeItem = ({ entry, fault }: Envelope, head: LogEntry): boolean =>
  entry.kind === 'item' &&
  fault === undefined &&
  entry.namespace === head.namespace &&
  batchContext(entry) === batchContext(head);

const isSmallOfStream = (event: Envelope, { namespace, key }: LogEntry): boolean =>
  event.entry.key === key &&
  event.entry.namespace === namespace &&
  event.fault === undefined &&
  event.weight <= BYTES_PER_BUFFERED_EVENT;

const isFaulty = ({ fault }: Envelope): boolean => fault !== undefined && fault.lostFrom === undefined;

/** Sound items of one namespace and context, which one call of `nextBatch` can take. */
export const itemSpan = (events: readonly Envelope[], first: number, limit: number): number =>
  spanOf(events, first, limit, isLikeItem);

/** Small, sound events of one stream, which can be routed together. */
export const streamSpan = (events: readonly Envelope[], first: number, limit: number): number =>
  spanOf(events, first, limit, isSmallOfStream);

/** Events that have a fault. A loss goes alone, since its subscriber has to hear of it. */
export const faultySpan = (events: readonly Envelope[]): number => spanOf(events, 0, MAX_RUN_EVENTS, isFaulty);
