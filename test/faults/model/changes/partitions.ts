import fc from 'fast-check';
import { among, anyKey, oneIn } from '../draw.ts';
import { anyBatch } from '../features/publishing.ts';
import { Part } from '../part.ts';
import { openStore } from '../world/storage.ts';

const ROWS = { namespace: 'rows', provider: 'wide' };
const MOST_PARTITIONS = 8;
const FOR_EVER = { maxAgeMs: Number.POSITIVE_INFINITY, maxBytes: Number.POSITIVE_INFINITY };

/** A log that another program writes, in any partition, and that gains partitions while silos run or are down. */
export class AddedPartitions extends Part {
  static inputs = [ROWS];
  static servers = ['wide'];
  static changes = () => ({ grow: { whileDown: oneIn(2), key: anyKey } });
  static steps = ({ tempers }) => ({
    produce: { weight: 5, key: anyKey, fromLast: fc.oneof(among(0), fc.nat(3)), batch: anyBatch(tempers) },
  });

  #count = 1;
  #store;
  #producer;

  override async open() {
    this.#store = await openStore();
    this.#producer = this.#log();
    await this.#producer.open();
  }

  /** Its subscribers skip the history, as those of a busy topic would. There is none when the first silo starts. */
  override configure({ providers }, _release, link) {
    const createLog = () => this.#log();
    providers.wide = link.provider('wide', { kind: 'durable', encoding: 'json', from: 'latest', createLog });
  }

  produce({ key, fromLast, batch }) {
    const partition = Math.max(0, this.#count - 1 - fromLast);
    const common = { namespace: ROWS.namespace, key, kind: 'item', foreign: true };
    const entryOf = (item) => ({ ...common, payload: Buffer.from(JSON.stringify(item)) });
    const numbers = batch.map((temper) => this.run.number(temper));
    this.run.parts.publishing.send(ROWS, key, partition, numbers, (items) =>
      this.#producer.append(partition, items.map(entryOf)),
    );
  }

  async grow({ whileDown, key }) {
    const { silos } = this.run;
    const stopped = whileDown ? silos.live : [];
    await Promise.all(stopped.map((member) => silos.stop(member)));
    this.#count = Math.min(MOST_PARTITIONS, this.#count + 1);
    this.produce({ key, fromLast: 0, batch: ['plain', 'plain'] });
    await Promise.all(stopped.map(() => silos.start()));
  }

  /** The memory log has all the partitions from the start, and this shows only the first few. */
  #log() {
    const log = this.#store.log('wide', { partitions: MOST_PARTITIONS, retention: FOR_EVER });
    const open = log.open.bind(log);
    return Object.assign(log, {
      open: async () => ({ ...(await open()), partitions: this.#count, spansPartitions: true }),
      countPartitions: async () => this.#count,
    });
  }
}
