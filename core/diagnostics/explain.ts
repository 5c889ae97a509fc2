import type { Checkpoint } from '../delivery/checkpoint.ts';
import type { Envelope } from '../delivery/envelope.ts';
import { GrainConsumer } from '../delivery/grain-consumer.ts';
import { letterId } from '../delivery/letter.ts';
import type { Partition } from '../delivery/partition.ts';
import { EXPLICIT_TRACK } from '../delivery/partition-reader.ts';
import { messageOf } from '../errors.ts';
import type { GrainRecord } from '../grains/grain-record.ts';
import type { Services } from '../silo/services.ts';
import { recordKeys } from '../storage/layout.ts';
import type { DurableChannel } from '../streams/durable-channel.ts';
import type { Token } from '../streams/token.ts';
import type { Entry } from '../subscriptions/explicit.ts';
import type { Filter } from '../subscriptions/filters.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import { resolveStarts } from '../subscriptions/start.ts';
import { startIn } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { storedRecord } from './inspect.ts';

/** What has become of one event, for one subscription. */
export interface EventFate {
  readonly subscription: string;
  readonly fate: 'handled' | 'waiting' | 'retrying' | 'dead-letter' | 'filtered' | 'before-start' | 'other-grain';
  /** The dead letter's id, the last attempt's error, or the key of the grain that gets the event instead. */
  readonly detail?: string;
}

/** Why a grain has, or has not, seen a stream's latest events. */
export interface Explanation {
  /** False for a simple stream, which keeps no events to explain. */
  readonly durable: boolean;
  /** The names of the subscriptions that could bring this stream to this grain. If there are none, that is the reason. */
  readonly subscriptions: readonly string[];
  /** Oldest first. */
  readonly events: readonly {
    readonly token: Token;
    readonly timestamp: number;
    readonly item: unknown;
    readonly fates: readonly EventFate[];
  }[];
}

/** One way in which the stream's events could reach the grain. */
interface Way {
  readonly id: string;
  readonly name: string;
  readonly track: string;
  readonly lane: string;
  readonly filter: Filter | undefined;
  startIn(partition: number): number | undefined;
  /** The key of the grain that an event goes to. */
  keyFor(event: Envelope): string | undefined;
}

export async function explain(
  services: Services,
  grain: GrainAddress,
  stream: StreamAddress,
  last: number,
): Promise<Explanation> {
  const channel = services.channels.get(stream.provider);
  const record = await storedRecord(services, grain);
  const implicit = channel.implicit.filter((router) => router.type === grain.type && router.covers(stream.namespace));
  const explicit = (record?.subscriptions ?? []).filter(
    ({ provider, namespace, key }) =>
      provider === stream.provider && namespace === stream.namespace && key === stream.key,
  );
  const subscriptions = [...implicit, ...explicit].map(({ name }) => name);
  if (!channel.durable) return { durable: false, subscriptions, events: [] };

  const durable = services.channels.durable(stream.provider);
  const ways: Way[] = [
    ...implicit.map(
      (router): Way => ({
        id: router.id,
        name: router.name,
        track: router.id,
        lane: grain.key,
        filter: router.filter,
        startIn: (partition) => durable.firstOffset(router.id, partition),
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
        filter: services.filters.restore(filter, channel.defaultFilter),
        startIn: (partition) => startIn(starts, partition),
        keyFor: () => grain.key,
      }),
    ),
  ];
  const found = await Promise.all(durable.partitionsOf(stream).map((partition) => latestIn(partition, stream, last)));
  const latest = found
    .flat()
    .sort((left, right) => left.entry.timestamp - right.entry.timestamp)
    .slice(-last);
  const events = latest.map(async (event) => ({
    token: event.token,
    timestamp: event.entry.timestamp,
    item: itemOf(event, services),
    fates: await Promise.all(
      ways.map(async (way) => ({ subscription: way.name, ...(await fateOf(durable, grain, record, way, event)) })),
    ),
  }));
  return { durable: true, subscriptions, events: await Promise.all(events) };
}

function itemOf(event: Envelope, services: Services): unknown {
  try {
    return event.take(services.outside);
  } catch {
    return Buffer.from(event.entry.payload);
  }
}

async function latestIn(partition: Partition, stream: StreamAddress, last: number): Promise<Envelope[]> {
  const { end } = await partition.bounds();
  const events: Envelope[] = [];
  for (let next = (await resolveStarts([partition], stream, { last }))[0]?.[1] ?? end; next < end; ) {
    const page = await partition.read(next, { stream });
    events.push(
      ...page.events.filter(
        ({ entry }) => entry.kind === 'item' && entry.key === stream.key && entry.namespace === stream.namespace,
      ),
    );
    next = page.next;
  }
  return events;
}

async function fateOf(
  channel: DurableChannel,
  grain: GrainAddress,
  record: GrainRecord | undefined,
  way: Way,
  event: Envelope,
): Promise<Omit<EventFate, 'subscription'>> {
  const { records } = channel.services;
  const { offset } = event.entry;
  const { partition } = event.origin;
  if (offset < (way.startIn(partition) ?? 0)) return { fate: 'before-start' };
  if (way.filter !== undefined && way.filter.apply(event) === undefined) return { fate: 'filtered' };
  const key = way.keyFor(event);
  // An event that no grain could take has a letter under no key.
  const id = letterId(way.id, key, event);
  if ((await records.read(recordKeys.letter(id))) !== undefined) return { fate: 'dead-letter', detail: id };
  if (key !== grain.key) return { fate: 'other-grain', detail: key };
  if (offset < (record?.cursor(way.id, partition) ?? 0)) return { fate: 'handled' };

  // A delivery that changed nothing left no cursor, so only the reader, or its checkpoint, knows of it.
  const track = channel.readers[partition]?.track(way.track);
  const lane = track?.lanes.get(way.lane);
  const retries = lane?.consumer instanceof GrainConsumer ? lane.consumer.retries : undefined;
  if (retries?.offset === offset && offset >= (lane?.resumeAt ?? 0))
    return { fate: 'retrying', detail: messageOf(retries.error) };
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
