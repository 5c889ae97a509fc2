import { BRIEF_RETRY_MS, type Cluster } from './client/cluster.ts';
import type { DriverBroker } from './client/driver.ts';
import type { Address } from './options.ts';

const GROUP_COORDINATOR = 0;

/** The metadata of our commits, which tells them from a consumer's. */
const MARK = 'millrace';

export interface Committed {
  readonly offset: number;
  readonly isOurs: boolean;
}

/** One consumer group's offsets in the topic, read and written from outside the group. */
export class ConsumerGroup {
  readonly id: string;
  readonly #cluster: Cluster;
  #coordinator: Address | undefined;

  constructor(cluster: Cluster, id: string) {
    this.#cluster = cluster;
    this.id = id;
  }

  /** By partition, for those that have an offset. */
  async offsets(): Promise<Map<number, Committed>> {
    const partitions = Array.from({ length: this.#cluster.partitions }, (_, partition) => ({ partition }));
    const request = { groupId: this.id, topics: [{ topic: this.#cluster.topic.name, partitions }] };
    const { responses } = await this.#ask('read the offsets of', (broker) => broker.offsetFetch(request));
    return new Map(
      (responses[0]?.partitions ?? [])
        .filter(({ offset }) => Number(offset) >= 0)
        .map(({ partition, offset, metadata }) => [partition, { offset: Number(offset), isOurs: metadata === MARK }]),
    );
  }

  async hasMembers(): Promise<boolean> {
    const { groups } = await this.#ask('describe', (broker) => broker.describeGroups({ groupIds: [this.id] }));
    return groups.some(({ members }) => members.length > 0);
  }

  async commit(offsets: ReadonlyMap<number, number>): Promise<void> {
    const partitions = [...offsets].map(([partition, offset]) => ({ partition, offset: `${offset}`, metadata: MARK }));
    const topics = [{ topic: this.#cluster.topic.name, partitions }];
    // A generation of -1 and no member id is how Kafka lets an outsider commit for an empty group.
    const request = { groupId: this.id, groupGenerationId: -1, memberId: '', topics };
    await this.#ask('commit to', (broker) => broker.offsetCommit(request));
  }

  #ask<T>(what: string, work: (broker: DriverBroker) => Promise<T>): Promise<T> {
    return this.#cluster.retry(`${what} the group "${this.id}" for`, BRIEF_RETRY_MS, async () => {
      const coordinator = this.#coordinator ?? (await this.#findCoordinator());
      this.#coordinator = undefined;
      const answer = await this.#cluster.broker(coordinator).pools.progress.use(({ broker }) => work(broker));
      this.#coordinator = coordinator;
      return answer;
    });
  }

  async #findCoordinator(): Promise<Address> {
    const request = { groupId: this.id, coordinatorType: GROUP_COORDINATOR };
    return (await this.#cluster.anyBroker(({ broker }) => broker.findGroupCoordinator(request))).coordinator;
  }
}
