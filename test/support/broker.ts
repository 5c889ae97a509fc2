import { randomUUID } from 'node:crypto';
import { MillraceError } from 'millrace';

/** A log apart from any store, to which things can be done that Kafka's operators do. With `epochs` it tells of cuts. */
export function broker({ partitions = 1, epochs = false, from = undefined, spansPartitions = false } = {}) {
  let time = 1_000_000;
  const waiting = new Set<() => void>();
  const wake = () => {
    for (const resolve of waiting) resolve();
    waiting.clear();
  };
  const self = {
    incarnation: randomUUID(),
    formerly: [],
    epoch: 0,
    entries: Array.from({ length: partitions }, () => []),
    offline: new Set(),
    failedReads: 0,
    /** Gives an error for an entry that it will not take. */
    refuse: (_entry) => undefined,
    /** Gives true for an entry at which an append fails. */
    failAt: (_entry) => false,

    put(partition, entry) {
      const offset = self.entries[partition].length;
      self.entries[partition].push({ ...entry, offset, timestamp: time++, epoch: epochs ? self.epoch : undefined });
      wake();
      return offset;
    },
    /** As another program would write them. */
    write(partition, namespace, key, items) {
      for (const item of items)
        self.put(partition, {
          namespace,
          key,
          kind: 'item',
          payload: Buffer.from(JSON.stringify(item)),
          foreign: true,
        });
    },
    cut(partition, end) {
      self.entries[partition].length = end;
      self.epoch++;
    },
    recreate(count = partitions) {
      self.incarnation = randomUUID();
      self.epoch = 0;
      self.entries = Array.from({ length: count }, () => []);
    },
    provider: { kind: 'durable', encoding: 'json', from, createLog: () => log },
  };
  const reach = (partition) => {
    if (self.offline.has(partition)) throw new Error(`Partition ${partition} has no leader.`);
    return self.entries[partition];
  };
  const log = {
    open: async () => ({
      incarnation: self.incarnation,
      continues: (name) => self.formerly.includes(name),
      partitions: self.entries.length,
      maxEntryBytes: 2 ** 20,
      spansPartitions,
    }),
    async append(partition, entries) {
      reach(partition);
      const appended = [];
      for (const entry of entries) {
        const error = self.refuse(entry) ?? (self.failAt(entry) ? new Error('The broker is busy.') : undefined);
        if (error !== undefined) throw Object.assign(error, { appended });
        appended.push(self.put(partition, { ...entry, payload: Buffer.from(entry.payload) }));
      }
      return appended;
    },
    async read(partition, { from: first, wait }) {
      if (wait && first === self.entries[partition].length)
        await new Promise<void>((resolve) => {
          waiting.add(resolve);
          setTimeout(resolve, 50);
        });
      if (self.offline.has(partition)) self.failedReads++;
      const all = reach(partition);
      if (first > all.length) throw new MillraceError('OFFSET_OUT_OF_RANGE', 'It is past the end.');
      const entries = all.slice(first, first + 500);
      return { entries, next: first + entries.length };
    },
    bounds: async (partition) => ({ start: 0, end: reach(partition).length, epoch: epochs ? self.epoch : undefined }),
    offsetAt: async (partition, at) =>
      reach(partition).find(({ timestamp }) => timestamp >= at)?.offset ?? reach(partition).length,
    ...(epochs && {
      endOfEpoch: async (partition, epoch) =>
        reach(partition).find((entry) => entry.epoch > epoch)?.offset ?? reach(partition).length,
    }),
    countPartitions: async () => self.entries.length,
    close: async () => wake(),
  };
  return self;
}

/** Takes a backup of a store's records, and gives a function that puts the store back to it. It must not be in use. */
export async function backUp(store) {
  const opened = async (work) => {
    await store.open({ serviceId: 'default', logger: console });
    return work(await store.scan('', { limit: 100_000 })).finally(() => store.close());
  };
  const backup = await opened(async (records) => records);
  return () =>
    opened(async (records) => {
      await store.write(records.map((record) => ({ ...record, value: undefined, due: undefined })));
      await store.write(backup.map((record) => ({ ...record, version: 0 })));
    });
}
