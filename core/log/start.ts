import { MillraceError, quote } from '../errors.ts';
import type { LogBounds, StreamId } from '../ports/log.ts';
import type { Partition } from './partition.ts';
import type { AsOf, StartOptions, Starts } from './positions.ts';
import { makeToken, readToken, streamTag } from './token.ts';

/** With no record of what an emptied log held, a time this recent is taken to have lost nothing. */
const RECENT_MS = 60_000;
const FIRST_LOOK_BACK = 1024;

const label = (stream: StreamId): string => quote(`${stream.namespace}/${stream.key}`);

function expired(stream: StreamId, asked: string, now: string): MillraceError {
  const message = `${label(stream)} was asked for events from ${asked}, but retention has dropped ${now}. Subscribe from 'earliest', or raise retention.`;
  return new MillraceError('TOKEN_EXPIRED', message);
}

/** Turns what a subscriber asks for into an offset in each partition that may hold the stream. */
export async function resolveStarts(
  partitions: readonly Partition[],
  stream: StreamId,
  options: StartOptions,
  asOf?: AsOf,
): Promise<Starts> {
  const { from = 'latest', after, last } = options;
  const token = after !== undefined || (typeof from === 'string' && from !== 'latest' && from !== 'earliest');
  if (partitions.length > 1 && (token || last !== undefined)) {
    if (token) readToken(after ?? from);
    const message = `Others write this topic, so ${label(stream)} may lie in several partitions, which have no order between them. Start from a time or the earliest event. A named subscription resumes exactly.`;
    throw new MillraceError('NOT_SUPPORTED', message);
  }
  return Promise.all(
    partitions.map(async (partition) => {
      const bounds = await partition.bounds();
      const then = asOf && Math.max(await partition.offsetAt(asOf.timestamp), asOf.floorIn(partition.number));
      const end = Math.min(bounds.end, then ?? bounds.end);
      let offset = from === 'earliest' ? bounds.start : end;
      if (token)
        offset = offsetOfToken(partition, bounds, stream, after === undefined ? from : after, after !== undefined);
      else if (last !== undefined) offset = await offsetOfLast(partition, { ...bounds, end }, stream, last);
      else if (from instanceof Date) offset = await offsetOfTime(partition, bounds, stream, from);
      return [partition.number, offset] as const;
    }),
  );
}

/** What `resolveStarts` would turn into these offsets. Several partitions, or none, have no such start. */
export function positionOf(stream: StreamId, log: number | undefined, starts: Starts): StartOptions | undefined {
  const [only] = starts;
  if (log === undefined || only === undefined || starts.length > 1) return undefined;
  const [partition, offset] = only;
  // No token comes before the first event. Unlike 'earliest', this time expires once anything has been dropped.
  return offset === 0 ? { from: new Date(0) } : { after: makeToken(log, streamTag(stream), partition, offset - 1) };
}

function offsetOfToken(
  partition: Partition,
  bounds: LogBounds,
  stream: StreamId,
  text: unknown,
  exclusive: boolean,
): number {
  const token = readToken(text);
  if (token.stream !== streamTag(stream))
    throw new MillraceError('INVALID_TOKEN', `The token is from another stream than ${label(stream)}.`);
  if (token.log !== partition.origin.log) {
    throw new MillraceError(
      'INVALID_TOKEN',
      'The token is from another log: another provider, or one that has been deleted and created again.',
    );
  }
  if (token.partition !== partition.number || token.offset >= bounds.end) {
    throw new MillraceError('INVALID_TOKEN', `The token names an event that ${label(stream)} does not have.`);
  }
  const offset = token.offset + (exclusive ? 1 : 0);
  if (offset < bounds.start) throw expired(stream, `offset ${offset}`, `all before offset ${bounds.start}`);
  return offset;
}

async function offsetOfTime(partition: Partition, bounds: LogBounds, stream: StreamId, from: Date): Promise<number> {
  const offset = await partition.offsetAt(from.getTime());
  if (offset > bounds.start || bounds.start === 0) return offset;
  let droppedUntil = bounds.droppedUntil;
  if (droppedUntil === undefined) {
    const first = bounds.start < bounds.end ? (await partition.read(bounds.start, { limit: 1 })).events[0] : undefined;
    droppedUntil = (first?.entry.timestamp ?? Date.now() - RECENT_MS) - 1;
  }
  if (from.getTime() > droppedUntil) return offset;
  throw expired(stream, from.toISOString(), `events up to ${new Date(droppedUntil).toISOString()}`);
}

/** Looks back over stretches that double in length, so the cost follows how far back the events lie. */
async function offsetOfLast(partition: Partition, bounds: LogBounds, stream: StreamId, count: number): Promise<number> {
  let offset = bounds.end;
  let wanted = count;
  for (let end = bounds.end, length = FIRST_LOOK_BACK; wanted > 0 && end > bounds.start; end -= length, length *= 2) {
    let found: number[] = [];
    for (let next = Math.max(bounds.start, end - length); next < end; ) {
      const page = await partition.read(next, { stream });
      for (const { entry } of page.events) {
        const own = entry.key === stream.key && entry.namespace === stream.namespace;
        if (own && entry.kind === 'item' && entry.offset < end) found.push(entry.offset);
      }
      if (found.length > 2 * wanted) found = found.slice(-wanted);
      next = page.next;
    }
    offset = found.at(-Math.min(wanted, found.length)) ?? offset;
    wanted -= found.length;
  }
  return offset;
}
