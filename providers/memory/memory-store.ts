import { MillraceError } from '../../core/errors.ts';
import type { Store } from '../../core/ports/store.ts';
import { createLogData, MemoryLog, type MemoryLogData } from './memory-log.ts';
import { MemoryRecords } from './memory-records.ts';

interface Service {
  readonly records: MemoryRecords;
  readonly logs: Map<string, MemoryLogData>;
}

/**
 * A store, with its log, that lives in this process's memory: for tests, and for work that need not outlive the process.
 * It serves one silo, or the silos of one cluster, at a time, and keeps its data for the next on the same object.
 */
export function memoryStore(): Store {
  const services = new Map<string, Service>();
  let current: Service | undefined;
  let sharing = false;
  let users = 0;

  function service(): Service {
    if (current === undefined) throw new MillraceError('STORE_UNAVAILABLE', 'The memory store is not open.');
    return current;
  }

  return {
    exclusive: true,

    async open({ serviceId, shared = false }) {
      // A call does not say whose it is, so all who have the object open must mean the same service.
      if (current !== undefined && !(shared && sharing && current === services.get(serviceId))) {
        throw new MillraceError('ALREADY_RUNNING', 'Another silo is using this memory store. Stop it first.');
      }
      current = services.get(serviceId) ?? { records: new MemoryRecords(), logs: new Map() };
      services.set(serviceId, current);
      sharing = shared;
      users++;
    },

    async read(keys) {
      const { records } = service();
      return keys.map((key) => records.get(key));
    },

    async write(writes) {
      const { records } = service();
      return writes.map((write) => records.apply(write));
    },

    async scan(prefix, { after, limit }) {
      return service().records.scan(prefix, after, limit);
    },

    async due(shard, until, { after, limit }) {
      return service().records.due(shard, until, after, limit);
    },

    log(name, { partitions, retention }) {
      const load = (): MemoryLogData => {
        const { logs } = service();
        const data = logs.get(name) ?? createLogData(partitions);
        logs.set(name, data);
        return data;
      };
      return new MemoryLog(load, retention);
    },

    async close() {
      users = Math.max(0, users - 1);
      if (users === 0) current = undefined;
    },
  };
}
