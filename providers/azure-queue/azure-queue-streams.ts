import type { DurableProvider } from '../../core/ports/provider.ts';
import type { Store } from '../../core/ports/store.ts';
import { allFinished } from '../../core/waiting.ts';
import { logOf } from '../store-streams/store-streams.ts';
import { type AzureQueueStreamsOptions, checkStreamsOptions } from './options.ts';
import { QueuePump } from './pump.ts';
import { Queue } from './queue.ts';
import { Redeliveries } from './redeliveries.ts';

/**
 * Durable streams that are fed by Azure queues. Each message is moved into a log in the silo's store, which gives it a
 * token and a history. What a silo publishes to these streams goes straight to that log, and never to a queue.
 */
export function azureQueueStreams(options: AzureQueueStreamsOptions): DurableProvider {
  checkStreamsOptions(options, 'azureQueueStreams options');
  const settings = { ...options };
  const names = [...new Set(settings.queues)];
  // Several silos may be given the same provider, each with a store of its own.
  const opened = new WeakMap<Store, Map<string, Redeliveries>>();
  return {
    kind: 'durable',
    encoding: 'json',
    filter: settings.filter,

    createLog({ store, name }) {
      const redeliveries = new Redeliveries(logOf(store, `${name}.azure`, settings));
      opened.set(store, (opened.get(store) ?? new Map()).set(name, redeliveries));
      return redeliveries.log;
    },

    async startPump({ logger, store, name }, append) {
      const log = { append, redeliveries: opened.get(store)?.get(name) as Redeliveries };
      const queues = await allFinished(names.map((queue) => Queue.open(settings, queue)));
      const pumps = queues.map((queue) => new QueuePump(queue, settings, log, logger));
      const stop = async (): Promise<void> => void (await allFinished(pumps.map((pump) => pump.stop())));
      try {
        await allFinished(pumps.map((pump) => pump.start()));
      } catch (error) {
        await stop();
        throw error;
      }
      return { stop, drain: async (signal) => void (await allFinished(pumps.map((pump) => pump.drain(signal)))) };
    },
  };
}
