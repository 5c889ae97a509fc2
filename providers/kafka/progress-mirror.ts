import { messageOf } from '../../core/errors.ts';
import type { Cluster } from './client/cluster.ts';
import { isTransient } from './client/driver.ts';
import type { ConsumerGroup } from './consumer-group.ts';

/** How long a group that has refused a commit is left alone. */
const REFUSAL_PAUSE_MS = 60_000;

/** Commits offsets for a consumer group that nobody joins, so that Kafka's own tools show the silo's lag. */
export class ProgressMirror {
  readonly #cluster: Cluster;
  readonly #group: ConsumerGroup;
  readonly #unsent = new Map<number, number>();
  /** The offsets that a consumer left in the group, which are never moved back. */
  #floors: ReadonlyMap<number, number> | undefined;
  #refusal: { readonly error: unknown; readonly until: number } | undefined;
  #hasWarnedOfOffsets = false;
  #current: Promise<unknown> = Promise.resolve();
  #next: Promise<void> | undefined;

  constructor(cluster: Cluster, group: ConsumerGroup) {
    this.#cluster = cluster;
    this.#group = group;
  }

  /** One commit is in flight at a time, so none overtakes another, and the next carries all that has piled up. */
  report(partition: number, offset: number): Promise<void> {
    this.#unsent.set(partition, offset);
    if (this.#next === undefined) {
      this.#next = this.#current.then(() => this.#commitUnlessRefused());
      this.#current = this.#next.catch(() => {});
    }
    return this.#next;
  }

  async #commitUnlessRefused(): Promise<void> {
    this.#next = undefined;
    if (this.#refusal !== undefined && performance.now() < this.#refusal.until) throw this.#refusal.error;
    try {
      await this.#commit();
      this.#refusal = undefined;
    } catch (error) {
      if (error instanceof Error && !isTransient(error.cause)) this.#noteRefusal(error);
      throw error;
    }
  }

  async #commit(): Promise<void> {
    this.#floors ??= await this.#readFloors();
    const floors = this.#floors;
    const due = new Map([...this.#unsent].filter(([partition, offset]) => offset >= (floors.get(partition) ?? 0)));
    if (due.size === 0) return;
    await this.#group.commit(due);
    // What a failed commit carried stays, and goes with the next.
    for (const [partition, offset] of due) if (this.#unsent.get(partition) === offset) this.#unsent.delete(partition);
  }

  async #readFloors(): Promise<Map<number, number>> {
    const { topic, groupId, from, fromGroup } = this.#cluster.settings;
    // The default name is nobody else's.
    if (groupId === undefined) return new Map();
    const theirs = [...(await this.#group.offsets())].filter(([, { isOurs }]) => !isOurs);
    if (theirs.length > 0 && from === undefined && fromGroup === undefined && !this.#hasWarnedOfOffsets) {
      this.#hasWarnedOfOffsets = true;
      this.#cluster.logger.warn(
        { topic, group: groupId, offsets: Object.fromEntries(theirs.map(([number, { offset }]) => [number, offset])) },
        'The consumer group in groupId has offsets already. The silo does not begin at them, and replaces each once it has passed it. To take over from a consumer, set fromGroup before the first start.',
      );
    }
    return new Map(theirs.map(([partition, { offset }]) => [partition, offset]));
  }

  #noteRefusal(error: Error): void {
    if (this.#refusal === undefined) {
      this.#cluster.logger.warn(
        { topic: this.#cluster.topic.name, group: this.#group.id, reason: messageOf(error) },
        "Kafka refuses the silo's commits to its consumer group, so Kafka's tools cannot show its lag. Delivery is not affected. Allow Read on the group and keep consumers out of it, or set groupId to false.",
      );
    }
    this.#refusal = { error, until: performance.now() + REFUSAL_PAUSE_MS };
    // A consumer in the group goes on moving its offsets.
    this.#floors = undefined;
  }
}
