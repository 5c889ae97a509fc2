import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { type DurableProvider, defineStream, type Silo, type SiloOptions, startSilo, storeStreams } from 'millrace';
import { backendOptions } from '../shared/backend-flags.ts';
import type { Command } from './command-line.ts';
import { Customer, customerOf, DIRECTORY } from './customer.ts';
import { orderSchema } from './order.ts';

const NAMESPACE = 'orders';
const MAX_PLAIN_NAME = 80;

/**
 * What a silo is for. Only `consume` takes new orders: were the others to, a replay under a relaxed rule would let
 * through whatever else was waiting. `inspect` needs the store alone, and works while the broker is down.
 */
export type Purpose = 'consume' | 'replay' | 'inspect';

/** Each topic or queue has totals of its own, in whichever store. */
function serviceIdOf(source: string): string {
  const digest = createHash('sha256').update(source).digest('hex').slice(0, 16);
  return `orders.${source.length <= MAX_PLAIN_NAME && /^[\w.-]+$/.test(source) ? source : digest}`;
}

async function optionsFor(command: Command, purpose: Purpose): Promise<SiloOptions> {
  const serviceId = serviceIdOf(command.source);
  const foreign = { namespace: NAMESPACE, keyField: command.customerField };
  const { providers, ...state } = await backendOptions(command.backend, {
    serviceId,
    dataDir: command.dataDir ?? join('.millrace', serviceId),
    foreign,
  });
  const forever = { maxAgeMs: Number.POSITIVE_INFINITY, maxBytes: Number.POSITIVE_INFINITY };
  const directory = { [DIRECTORY]: storeStreams({ partitions: 1, retention: forever }) };
  if (purpose === 'inspect') return { ...state, grains: [Customer], providers: directory };

  const source = command.azure
    ? (await import('millrace/azure-queue')).azureQueueStreams({
        ...command.azure,
        ...foreign,
        queues: [command.source],
      })
    : (providers?.default as DurableProvider);
  const orders = defineStream(NAMESPACE, { provider: 'source', schema: orderSchema(command.rules) });
  const isConsuming = purpose === 'consume';
  return {
    ...state,
    grains: [customerOf(orders, isConsuming)],
    // Without its pump, an Azure provider leaves the queue alone.
    providers: { ...directory, source: isConsuming ? source : { ...source, startPump: undefined } },
  };
}

export async function withSilo<T>(
  command: Command,
  purpose: Purpose,
  use: (silo: Silo) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const silo = await startSilo({ ...(await optionsFor(command, purpose)), signal });
  try {
    return await use(silo);
  } finally {
    await silo.stop();
  }
}
