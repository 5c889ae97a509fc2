import { embeddedStore, storeStreams } from 'millrace';

const stores = {
  embedded: async (options) => embeddedStore(options),
  mongodb: async (options) => (await import('millrace/mongodb')).mongoStore(options),
};

const providers = {
  store: async (options) => storeStreams(options),
  kafka: async (options) => (await import('millrace/kafka')).kafkaStreams(options),
  azureQueue: async (options) => (await import('millrace/azure-queue')).azureQueueStreams(options),
};

/** Builds what `{ store: [kind, options], provider: [kind, options] }` describes. */
export async function buildBackend({ store, provider }) {
  return { store: await stores[store[0]](store[1]), provider: await providers[provider[0]](provider[1]) };
}
