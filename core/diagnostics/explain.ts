import type { Channels } from '../delivery/channels.ts';
import type { Checkpoint } from '../delivery/checkpoint.ts';
import type { DurableChannel } from '../delivery/durable-channel.ts';
import type { ForwardedLanes } from '../delivery/forwarded-lanes.ts';
import { GrainConsumer } from '../delivery/grain-consumer.ts';
import { type Letter, letterId } from '../delivery/letter.ts';
import type { LetterEffect } from '../delivery/letter-store.ts';
import { EXPLICIT_TRACK } from '../delivery/track-opener.ts';
import { messageOf } from '../errors.ts';
import type { Catalog } from '../grains/catalog.ts';
import type { GrainRecord } from '../grains/grain-record.ts';
import { effectsOf } from '../grains/grain-record.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Partition } from '../log/partition.ts';
import { startIn } from '../log/positions.ts';
import { resolveStarts } from '../log/start.ts';
import type { Token } from '../log/token.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import { cursorOf } from '../subscriptions/cursors.ts';
import type { Entry } from '../subscriptions/explicit.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import { SUBSCRIPTIONS } from '../subscriptions/record-sections.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import type { ErrorDetails } from '../values/error-details.ts';
import { storedRecord } from './inspect.ts';

const MAX_EXPLAINED_BYTES = 8 * 2 ** 20;

/** What has become of one event, for one subscription. */
export interface EventFate {
  /** The subscription's name. */
  readonly subscription: string;
  /** `'settled'` is a dead letter that has been replayed or discarded. A day later it may show as `'handled'`. */
  readonly fate:
    | 'handled'
    | 'waiting'
    | 'retrying'
    | 'dead-letter'
    | 'settled'
    | 'filtered'
    | 'before-start'
    | 'other-grain';
  /** The dead letter's id, or the key of the grain that gets the event instead. */
  readonly detail?: string;
  /** The message of what the last attempt threw, while it is retried or is a dead letter. */
  readonly error?: string;
}

/** Why a grain has, or has not, seen a stream's latest events. */
export interface Explanation {
  /** False for a simple stream, which keeps no events to explain. */
  readonly durable: boolean;
  /** The names of the subscriptions that could bring this stream to this grain. If there are none, that is the reason. */
  readonly subscriptions: readonly string[];
  /** Oldest first. There are fewer than were asked for if those would weigh more than 8 MiB. */
  readonly events: readonly {
    readonly token: Token;
    readonly timestamp: number;
    readonly item: unknown;
    readonly fates: readonly EventFate[];
  }[];
}

export interface ExplainParts {
  readonly catalog: Catalog;
  readonly channels: Channels;
  readonly forwardedLanes: ForwardedLanes;
  readonly records: Records;
  readonly values: ValueContext;
}

/** One way in which the stream's events could reach the grain. */
interface Way {
  readonly id: string;
  readonly name: string;
  readonly track: string;
  readonly lane: string;
  startIn(partition: number): number | undefined;
  /** The key of the grain that an event goes to, unless the filter turns it down. */
  keyFor(event: Envelope): string | undefined;
}

export async function explain(
  parts: ExplainParts,
  grain: GrainAddress,
  stream: StreamAddress,
  last: number,
): Promise<Explanation> {
  const channel = parts.channels.get(stream.provider);
  const record = await storedRecord(parts.catalog, grain);
  const implicit = channel.subscriptions.implicit.filter(
    (router) => router.type === grain.type && router.covers(stream.namespace),
  );
  const explicit = (record?.get(SUBSCRIPTIONS) ?? []).filter(
    ({ provider, namespace, key }) =>
      provider === stream.provider && namespace === stream.namespace && key === stream.key,
  );
  const subscriptions = [...implicit, ...explicit].map(({ name }) => name);
  if (!channel.durable) return { durable: false, subscriptions, events: [] };

  const durable = parts.channels.durable(stream.provider);
  const ways: Way[] = [
    ...implicit.map(
      (router): Way => ({
        id: router.id,
        name: router.name,
        track: router.id,
        lane: grain.key,
        startIn: (partition) => durable.tracks.firstOffset(router.id, partition),
        keyFor: (event) => {
          let key: string | undefined;
          router.route(event, (_, lane) => {
            key = lane;
          });
          return key;
        },
      }),
    ),
    ...explicit.map(
      ({ id, name, filter, starts }): Way => ({
        id,
        name,
        track: EXPLICIT_TRACK,
        lane: id,
        startIn: (partition) => startIn(starts, partition),
        keyFor: (event) => {
          const restored = channel.subscriptions.filterOf(filter);
          return restored === undefined || restored.apply(event) !== undefined ? grain.key : undefined;
        },
      }),
    ),
  ];
  const found = await Promise.all(
    durable.log.partitionsOf(stream).map((partition) => latestIn(partition, stream, last)),
  );
  const inOrder = found.flat().sort((left, right) => left.entry.timestamp - right.entry.timestamp);
  const latest = latestThatFit(inOrder).slice(-last);
  const progress = await Promise.all(
    latest.map((event) => Promise.all(ways.map((way) => progressOf(parts, durable, grain, record, way, event)))),
  );
  // A letter goes from the outbox to the store, and then leaves a note. Looking in that order, and last, misses none.
  const unsent = effectsOf<LetterEffect>(await storedRecord(parts.catalog, grain), 'file-letter');
  const unfiled = unsent.flatMap((effect) => ('letter' in effect ? effect.letter : []));
  const events = latest.map(async (event, index) => ({
    token: event.token,
    timestamp: event.entry.timestamp,
    item: packedItem(event, parts.values),
    fates: await Promise.all(
      (progress[index] ?? []).map(async ({ letter, ...fate }) => ({
        ...fate,
        ...(letter === undefined ? undefined : await letterFate(parts.records, letter, unfiled)),
      })),
    ),
  }));
  return { durable: true, subscriptions, events: await Promise.all(events) };
}

/** An item travels as bytes of its own, since one that nests as deep as it may would not fit inside a report. */
function packedItem(event: Envelope, values: ValueContext): Uint8Array {
  const { classes } = values;
  try {
    return encodeValue(event.take(values), classes, 'item');
  } catch {
    return encodeValue(Buffer.from(event.entry.payload), classes, 'item');
  }
}

/** Undoes `packedItem`, on the silo that asked. */
export function unpackItems(explanation: Explanation, context: ValueContext): Explanation {
  const unpack = (bytes: Uint8Array): unknown => {
    try {
      return decodeValue(bytes, context);
    } catch {
      return bytes;
    }
  };
  const events = explanation.events.map((event) => ({ ...event, item: unpack(event.item as Uint8Array) }));
  return { ...explanation, events };
}

async function latestIn(partition: Partition, stream: StreamAddress, last: number): Promise<Envelope[]> {
  const { end } = await partition.bounds();
  let events: Envelope[] = [];
  for (let next = (await resolveStarts([partition], stream, { last }))[0]?.[1] ?? end; next < end; ) {
    const page = await partition.read(next, { stream });
    events.push(
      ...page.events.filter(
        ({ entry }) => entry.kind === 'item' && entry.key === stream.key && entry.namespace === stream.namespace,
      ),
    );
    events = latestThatFit(events);
    next = page.next;
  }
  return events;
}

/** The very last is kept whatever it weighs. */
function latestThatFit(events: readonly Envelope[]): Envelope[] {
  let bytes = 0;
  const tooMuch = events.findLastIndex(({ weight }) => {
    bytes += weight;
    return bytes > MAX_EXPLAINED_BYTES;
  });
  return events.slice(Math.min(tooMuch + 1, events.length - 1));
}

async function letterFate(
  records: Records,
  id: string,
  unfiled: readonly Letter[],
): Promise<Partial<EventFate> | undefined> {
  const letter = unfiled.find((each) => each.id === id) ?? (await records.get<Letter>(recordKeys.letter(id)));
  if (letter !== undefined)
    return { fate: 'dead-letter', detail: id, error: (JSON.parse(letter.error) as ErrorDetails).message };
  return (await records.read(recordKeys.settled(id))) === undefined ? undefined : { fate: 'settled' };
}

/** The event's fate, unless there is a dead letter with the id `letter`. */
async function progressOf(
  parts: ExplainParts,
  channel: DurableChannel,
  grain: GrainAddress,
  record: GrainRecord | undefined,
  way: Way,
  event: Envelope,
): Promise<EventFate & { readonly letter?: string }> {
  const subscription = way.name;
  if (event.entry.offset < (way.startIn(event.origin.partition) ?? 0)) return { subscription, fate: 'before-start' };
  const key = way.keyFor(event);
  if (key === undefined) return { subscription, fate: 'filtered' };
  // An event that no grain could take has a letter under the empty key.
  if (key !== grain.key && key !== '') return { subscription, fate: 'other-grain', detail: key };
  return {
    subscription,
    letter: letterId(way.id, key, event),
    ...(await deliveryOf(parts, channel, grain, record, way, event)),
  };
}

async function deliveryOf(
  parts: ExplainParts,
  channel: DurableChannel,
  grain: GrainAddress,
  record: GrainRecord | undefined,
  way: Way,
  { entry: { offset }, origin: { partition } }: Envelope,
): Promise<Omit<EventFate, 'subscription'>> {
  const { records, forwardedLanes } = parts;
  if (record !== undefined && offset < cursorOf(record, way.id, partition)) return { fate: 'handled' };

  // A delivery that changed nothing left no cursor, so only the reader, or its checkpoint, knows of it.
  const track = channel.readers[partition]?.track(way.track);
  const lane = track?.lanes.get(way.lane);
  const retries =
    lane?.consumer instanceof GrainConsumer
      ? lane.consumer.retries
      : forwardedLanes.retriesAt(way.id, grain.key, partition);
  if (retries?.offset === offset && offset >= (lane?.resumeAt ?? 0))
    return { fate: 'retrying', error: messageOf(retries.error) };
  if (track !== undefined && track.router.subscriberOf(way.lane) !== undefined)
    return { fate: offset < (lane?.resumeAt ?? track.position) ? 'handled' : 'waiting' };
  const entry =
    way.track === EXPLICIT_TRACK
      ? await records.get<Entry>(recordKeys.subscription(channel.name, way.id))
      : { unloaded: [] as number[] };
  const checkpoint = await records.get<Checkpoint>(recordKeys.checkpoint(channel.name, way.track, partition));
  const doneTo = checkpoint?.marks.find(([marked]) => marked === way.lane)?.[1] ?? checkpoint?.offset ?? 0;
  return { fate: entry?.unloaded.includes(partition) === false && offset < doneTo ? 'handled' : 'waiting' };
}
