import type { SiloInfo } from '../cluster/placement.ts';
import type { PartitionReader } from '../delivery/partition-reader.ts';
import type { Services } from './services.ts';

/** How far the grains have got in one partition. */
export interface PartitionStatus {
  readonly partition: number;
  /** Whether this silo reads it. If not, its `lag` is another silo's to tell, and is 0 here. */
  readonly local: boolean;
  /** The offsets that the log holds. */
  readonly start: number;
  readonly end: number;
  /** How many offsets the slowest subscriber has yet to get through. Other streams' events count too. */
  readonly lag: number;
  /** How many subscribers are reading the log by themselves, to catch up. */
  readonly laggards: number;
}

/** What a silo is doing. */
export interface SiloStatus {
  /** How many grains it has in memory. */
  readonly activations: number;
  /** The cluster's silos, this one included, with how many shards each has. It is empty for a silo that runs alone. */
  readonly silos: readonly (SiloInfo & { readonly shards: number })[];
  /** The durable providers, by name. */
  readonly providers: Readonly<
    Record<string, { readonly lag: number; readonly partitions: readonly PartitionStatus[] }>
  >;
}

async function partitionStatus(reader: PartitionReader): Promise<PartitionStatus> {
  const { start, end } = await reader.partition.bounds();
  return {
    partition: reader.partition.number,
    local: reader.trackNames.some((name) => reader.holds(name)),
    start,
    end,
    lag: Math.max(0, end - reader.doneTo),
    laggards: reader.laggards,
  };
}

export async function statusOf({ channels, residency, cluster }: Services): Promise<SiloStatus> {
  const providers = await Promise.all(
    channels.allDurable.map(async ({ name, readers }) => {
      const partitions = await Promise.all(readers.map(partitionStatus));
      return [name, { lag: partitions.reduce((sum, { lag }) => sum + lag, 0), partitions }] as const;
    }),
  );
  const { members = [], shards = [] } = cluster?.membership.table ?? {};
  const silos = members.flatMap((member, index) =>
    cluster === undefined
      ? []
      : { ...cluster.infoOf(member), shards: shards.filter((owner) => owner === index).length },
  );
  return { activations: residency.count, silos, providers: Object.fromEntries(providers) };
}
