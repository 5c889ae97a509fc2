import { MillraceError } from '../../core/errors.ts';
import type { Cluster } from './client/cluster.ts';
import type { Committed, ConsumerGroup } from './consumer-group.ts';
import type { Offsets } from './offsets.ts';

/** Where the consumer group of the `fromGroup` option stood, read once so that all subscriptions begin alike. */
export class GroupStart {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #group: ConsumerGroup;
  #reading: Promise<Map<number, Committed>> | undefined;

  constructor(cluster: Cluster, offsets: Offsets, group: ConsumerGroup) {
    this.#cluster = cluster;
    this.#offsets = offsets;
    this.#group = group;
  }

  async offsetIn(partition: number): Promise<number | undefined> {
    this.#reading ??= this.#read().catch((error: unknown) => {
      this.#reading = undefined;
      throw error;
    });
    const offset = (await this.#reading).get(partition)?.offset;
    if (offset === undefined) return undefined;
    // The group's offset needs no leader, so a partition that is offline goes unchecked.
    const bounds = await this.#offsets.bounds(partition).catch(() => undefined);
    if (bounds === undefined || offset <= bounds.end) return offset;
    throw this.#refusal(
      `stands at offset ${offset} in partition ${partition}, whose committed records end at ${bounds.end}`,
      "Reset the group's offsets, or wait for an open transaction to end.",
    );
  }

  async #read(): Promise<Map<number, Committed>> {
    const { logger, settings } = this.#cluster;
    const fields = { topic: settings.topic, group: this.#group.id };
    const offsets = await this.#group.offsets();
    if (offsets.size === 0) {
      if (settings.from === undefined) {
        throw this.#refusal('has no offsets', 'Check its name, or set from to say where to begin without them.');
      }
      logger.warn(fields, 'The consumer group in fromGroup has no offsets in this topic, so from is used.');
    } else if (await this.#group.hasMembers().catch(() => false)) {
      logger.warn(
        fields,
        'The consumer group in fromGroup still has consumers. What they handle from now on, the silo handles too.',
      );
    }
    return offsets;
  }

  #refusal(fact: string, advice: string): MillraceError {
    const what = `fromGroup cannot be used for the Kafka topic "${this.#cluster.topic.name}"`;
    return new MillraceError('INVALID_OPTION', `${what}: the group "${this.#group.id}" ${fact}. ${advice}`);
  }
}
