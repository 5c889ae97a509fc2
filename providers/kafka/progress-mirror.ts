import { BRIEF_RETRY_MS, type Cluster } from './client/cluster.ts';
import type { Address } from './options.ts';

const GROUP_COORDINATOR = 0;

/** Commits offsets for a consumer group that nobody joins, so that Kafka's own tools show the silo's lag. */
export class ProgressMirror {
  readonly #cluster: Cluster;
  readonly #groupId: string;
  readonly #unsent = new Map<number, number>();
  #coordinator: Address | undefined;
  #current: Promise<unknown> = Promise.resolve();
  #next: Promise<void> | undefined;

  constructor(cluster: Cluster, groupId: string) {
    this.#cluster = cluster;
    this.#groupId = groupId;
  }

  /** One commit is in flight at a time, so none overtakes another, and the next carries all that has piled up. */
  report(partition: number, offset: number): Promise<void> {
    this.#unsent.set(partition, offset);
    if (this.#next === undefined) {
      this.#next = this.#current.then(() => this.#commit());
      this.#current = this.#next.catch(() => {});
    }
    return this.#next;
  }

  async #commit(): Promise<void> {
    this.#next = undefined;
    const groupId = this.#groupId;
    if (this.#unsent.size === 0) return;
    const partitions = [...this.#unsent].map(([partition, offset]) => ({ partition, offset: String(offset) }));
    const topics = [{ topic: this.#cluster.topic.name, partitions }];
    await this.#cluster.retry(`commit to the group "${groupId}" for`, BRIEF_RETRY_MS, async () => {
      const coordinator = this.#coordinator ?? (await this.#findCoordinator());
      this.#coordinator = undefined;
      // A generation of -1 and no member id is how Kafka lets an outsider commit for an empty group.
      await this.#cluster
        .pool(coordinator, 'progress')
        .use(({ broker }) => broker.offsetCommit({ groupId, groupGenerationId: -1, memberId: '', topics }));
      this.#coordinator = coordinator;
    });
    // What a failed commit carried stays, and goes with the next.
    for (const { partition, offset } of partitions) {
      if (this.#unsent.get(partition) === Number(offset)) this.#unsent.delete(partition);
    }
  }

  async #findCoordinator(): Promise<Address> {
    const request = { groupId: this.#groupId, coordinatorType: GROUP_COORDINATOR };
    return (await this.#cluster.anyBroker(({ broker }) => broker.findGroupCoordinator(request))).coordinator;
  }
}
