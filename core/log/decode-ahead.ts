import type { StreamId } from '../ports/log.ts';
import { allFinished } from '../waiting.ts';
import type { Envelope } from './envelope.ts';
import type { Page } from './recent-events.ts';

const MAX_CONCURRENT_DECODES = 256;

/**
 * Waits for an asynchronous codec before a page is dealt, so that filters and handlers find their items ready, and its
 * delays count against no turn. In an outage it rejects with `LOG_UNAVAILABLE`. With a `stream`, others are left out.
 */
export function decodeAhead(page: Page, stream: StreamId | undefined): Page | Promise<Page> {
  if (!page.events[0]?.origin.codec?.custom?.decodesAhead) return page;
  const wanted = ({ entry, fault }: Envelope): boolean =>
    fault !== undefined || (entry.key === stream?.key && entry.namespace === stream.namespace);
  const events = stream === undefined ? page.events : page.events.filter(wanted);
  return decodeAll(events).then(() => ({ ...page, events }));
}

async function decodeAll(events: readonly Envelope[]): Promise<void> {
  const running: Promise<void>[] = [];
  for (const event of events) {
    const decoding = event.decode();
    if (decoding !== undefined && running.push(decoding) === MAX_CONCURRENT_DECODES)
      await allFinished(running.splice(0));
  }
  await allFinished(running);
}
