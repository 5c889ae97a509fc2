import type { Cluster } from './client/cluster.ts';
import { isUnsupported } from './client/driver.ts';
import type { Producer } from './protocol/batch.ts';

type Identity = Omit<Producer, 'sequence'>;

const ANONYMOUS: Identity = { id: -1n, epoch: -1 };

/** On a server that has no idempotent producers, where a batch that is sent again is written again. */
export const isAnonymous = ({ id }: Producer): boolean => id === ANONYMOUS.id;

/** Gives each partition a producer id that it has never had. Sequences are counted by partition, so they share ids. */
export class Producers {
  readonly #cluster: Cluster;
  #latest: { readonly identity: Promise<Identity>; readonly usedBy: Set<number> } | undefined;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async newFor(partition: number): Promise<Producer> {
    if (this.#latest === undefined || this.#latest.usedBy.has(partition)) {
      this.#latest = { identity: this.#register(), usedBy: new Set() };
    }
    const latest = this.#latest;
    latest.usedBy.add(partition);
    try {
      return { ...(await latest.identity), sequence: 0 };
    } catch (error) {
      if (this.#latest === latest) this.#latest = undefined;
      throw error;
    }
  }

  async #register(): Promise<Identity> {
    try {
      const { producerId, producerEpoch } = await this.#cluster.anyBroker(({ broker }) =>
        broker.initProducerId({ transactionalId: null, transactionTimeout: 0 }),
      );
      return { id: BigInt(producerId), epoch: producerEpoch };
    } catch (error) {
      if (isUnsupported(error)) return ANONYMOUS;
      throw error;
    }
  }
}
