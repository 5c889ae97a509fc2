import { MillraceError } from '../../core/errors.ts';
import type { ProviderContext } from '../../core/ports/provider.ts';
import { recordKeys } from '../../core/storage/record-keys.ts';
import type { Cluster } from './client/cluster.ts';
import type { Committed, ConsumerGroup } from './consumer-group.ts';
import type { Offsets } from './offsets.ts';

/** Where the consumer group of the `fromGroup` option stood, read once so that all subscriptions begin alike. */
export class GroupStart {
  readonly #cluster: Cluster;
  readonly #offsets: Offsets;
  readonly #group: ConsumerGroup;
  readonly #context: Pick<ProviderContext, 'name' | 'store'>;
  #reading: Promise<Map<number, Committed>> | undefined;
  #isTakenOver = false;
  #hasWarned = false;

  constructor(
    cluster: Cluster,
    offsets: Offsets,
    group: ConsumerGroup,
    context: Pick<ProviderContext, 'name' | 'store'>,
  ) {
    this.#context = context;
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

  /** Whether the provider has an implicit subscription yet, on any silo. Until then the group's offsets are still needed. */
  async isTakenOver(): Promise<boolean> {
    if (this.#isTakenOver || this.#reading !== undefined) return true;
    const { name, store } = this.#context;
    const declared = await store.scan(recordKeys.implicit(name, ''), { limit: 1 });
    this.#isTakenOver ||= declared.length > 0;
    if (!this.#isTakenOver && !this.#hasWarned) {
      this.#hasWarned = true;
      this.#cluster.logger.warn(
        { topic: this.#cluster.topic.name, group: this.#group.id },
        'Only implicit subscriptions begin at the offsets of the consumer group in fromGroup, and this provider has none yet. The group is left as it is until it has one.',
      );
    }
    return this.#isTakenOver;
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
