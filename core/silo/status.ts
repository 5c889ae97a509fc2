import type { SiloInfo } from '../cluster/placement.ts';
import { infoOf } from '../cluster/placement.ts';
import type { DurableChannel } from '../delivery/durable-channel.ts';
import type { PartitionReader } from '../delivery/partition-reader.ts';
import { EXPLICIT_TRACK } from '../delivery/track-opener.ts';
import type { Leftover, Leftovers } from '../diagnostics/leftovers.ts';
import { messageOf } from '../errors.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import { sleep } from '../waiting.ts';
import type { Assembly } from './assembly.ts';

/** A store or a log that has not answered within this long is reported as failing, so that a status always comes. */
const PATIENCE_MS = 5000;

/** How far the grains have got in one partition. */
export interface PartitionStatus {
  readonly partition: number;
  /** Whether this silo reads it. If not, its `lag` is another silo's to tell, and is 0 here. */
  readonly local: boolean;
  /** The oldest offset that the log holds. */
  readonly start: number;
  /** The offset after the newest event. */
  readonly end: number;
  /** How many offsets the slowest subscriber has yet to get through, hosted or not. Other streams' events count too. */
  readonly lag: number;
  /** How many subscribers are reading the log by themselves, to catch up. */
  readonly laggards: number;
}

/** How one durable provider is doing. */
export interface ProviderStatus {
  /** Set while its log is failing. `partitions` leaves out those that did not even answer. */
  readonly error?: string | undefined;
  /** The sum of its partitions' lags. */
  readonly lag: number;
  readonly partitions: readonly PartitionStatus[];
}

/** What a silo is doing. */
export interface SiloStatus {
  /** How many grains it has in memory. */
  readonly activations: number;
  /** The cap on `activations`, as given or as derived from the heap. */
  readonly maxActivations: number;
  /** For each type that it hosts: its grains in memory, the turns that they have waiting or running, and the most at one. */
  readonly types: Readonly<
    Record<string, { readonly activations: number; readonly turns: number; readonly longestMailbox: number }>
  >;
  /** Set while a store is failing. */
  readonly storeError?: string | undefined;
  /** The cluster's silos, this one included, with how many shards each has. It is empty for a silo that runs alone. */
  readonly silos: readonly (SiloInfo & { readonly shards: number })[];
  /** `'outside'` while it has no place in its cluster, or cannot tell that it has. */
  readonly membership: 'alone' | 'settled' | 'changing' | 'outside';
  /** The durable providers, by name. */
  readonly providers: Readonly<Record<string, ProviderStatus>>;
  /** What removed types, providers and implicit subscriptions have left in the store. It is empty while the store fails. */
  readonly leftovers: readonly Leftover[];
}

async function patiently<T>(work: Promise<T>, ms: number = PATIENCE_MS): Promise<T> {
  const answered = new AbortController();
  const silence = sleep(ms, answered.signal).then(() =>
    Promise.reject(new Error(`It has not answered within ${ms} ms.`)),
  );
  return Promise.race([work, silence]).finally(() => answered.abort());
}

async function partitionStatus(
  provider: string,
  reader: PartitionReader,
  leftovers: Leftovers,
): Promise<PartitionStatus> {
  const { start, end, gaps = [] } = await reader.partition.bounds();
  const local = reader.trackNames.some((name) => reader.holds(name));
  // The holder of the explicit track speaks for the types that nobody hosts. A store that fails is reported by itself.
  const waiting = reader.holds(EXPLICIT_TRACK)
    ? await patiently(leftovers.waitingIn(provider, reader), PATIENCE_MS / 2).catch(() => [])
    : [];
  const doneTo = Math.min(reader.doneTo, ...waiting.map(([, offset]) => offset));
  return {
    partition: reader.partition.number,
    local,
    start,
    end,
    lag: gaps.reduce((lag, { from, to }) => lag - Math.max(0, to - Math.max(from, doneTo)), Math.max(0, end - doneTo)),
    laggards: reader.laggards,
  };
}

async function providerStatus(channel: DurableChannel, leftovers: Leftovers): Promise<ProviderStatus> {
  const answers = await Promise.allSettled(
    channel.readers.map((reader) => patiently(partitionStatus(channel.name, reader, leftovers))),
  );
  const partitions = answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []));
  const failure = answers.find((answer) => answer.status === 'rejected');
  return {
    error:
      channel.log.failure?.message ?? (failure === undefined ? channel.log.outage.error : messageOf(failure.reason)),
    lag: partitions.reduce((sum, { lag }) => sum + lag, 0),
    partitions,
  };
}

function storeError(records: Records): Promise<string | undefined> {
  return patiently(records.read(recordKeys.service)).then(() => records.outage.error, messageOf);
}

export async function statusOf({ foundation, kernel, streams, cluster, leftovers }: Assembly): Promise<SiloStatus> {
  const { stores, settings, membership } = foundation;
  const { catalog, residency, scheduler } = kernel;
  const { channels } = streams;
  const [providers, storeErrors, left] = await Promise.all([
    Promise.all(
      channels.allDurable.map(async (channel) => [channel.name, await providerStatus(channel, leftovers)] as const),
    ),
    Promise.all(stores.all.map(storeError)),
    patiently(leftovers.list()).catch(() => []),
  ]);
  const types = new Map(
    catalog.hosted().map((type) => [type.name, { activations: type.hosts.size, turns: 0, longestMailbox: 0 }]),
  );
  for (const { type, load } of scheduler.watched) {
    const counts = types.get(type.name);
    if (counts === undefined) continue;
    counts.turns += load;
    counts.longestMailbox = Math.max(counts.longestMailbox, load);
  }
  const { members, shards } = membership.table;
  const silos = members.flatMap((member, index) =>
    cluster === undefined
      ? []
      : { ...infoOf(membership, member), shards: shards.filter((owner) => owner === index).length },
  );
  const { assignment } = membership;
  const standing =
    assignment.hasLease(performance.now()) && assignment.self
      ? assignment.agreed && !assignment.handingOver
        ? 'settled'
        : 'changing'
      : 'outside';
  return {
    activations: residency.count,
    maxActivations: settings.maxActivations,
    types: Object.fromEntries(types),
    storeError: storeErrors.find((error) => error !== undefined),
    silos,
    membership: cluster === undefined ? 'alone' : standing,
    providers: Object.fromEntries(providers),
    leftovers: left,
  };
}
