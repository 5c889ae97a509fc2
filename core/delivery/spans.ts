import type { Envelope } from '../log/envelope.ts';
import type { LogEntry } from '../ports/log.ts';

/** The most events that one `nextBatch` call, or one turn, takes. */
export const MAX_RUN_EVENTS = 1024;

/** Each of another program's records may have a trace of its own, which would leave every batch with one item. */
const batchContext = ({ context, record }: LogEntry): string | undefined => (record?.traced ? undefined : context);

/** How many events from `index` on are sound items of one namespace and context, up to `limit`. It is 1 for anything else. */
export function itemSpan(events: readonly Envelope[], index: number, limit: number): number {
  const first = events[index]?.entry;
  const namespace = first?.namespace;
  const context = first && batchContext(first);
  let count = 0;
  for (let event = events[index]; count < limit; event = events[index + ++count]) {
    if (event?.entry.kind !== 'item' || event.fault !== undefined || event.entry.namespace !== namespace) break;
    if (batchContext(event.entry) !== context) break;
  }
  return Math.max(1, count);
}
