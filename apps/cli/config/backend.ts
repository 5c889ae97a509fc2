import { embeddedStore, type SiloOptions, type StreamProvider, storeStreams } from 'millrace';
import { type Config, section } from './keys.ts';
import { invalid } from './layers.ts';

const SILO_KEYS = [
  'serviceId',
  'callTimeoutMs',
  'idleMs',
  'maxActivations',
  'maxMailbox',
  'bufferSize',
  'acceptLoss',
] as const;

async function storeOf(config: Config, app: SiloOptions): Promise<SiloOptions['store']> {
  const kind = config['store.kind'];
  if (kind !== 'mongodb') return (kind === undefined && app.store) || embeddedStore({ dataDir: config.dataDir });
  const { url = '', database = 'millrace' } = section(config, 'mongodb');
  return (await import('millrace/mongodb')).mongoStore({ url, database });
}

/** The default provider, if the configuration says anything about it. A driver is loaded only when it is chosen. */
async function providerOf(config: Config, app: SiloOptions): Promise<StreamProvider | undefined> {
  const { kind, ...streams } = section(config, 'streams');
  const retention = section(config, 'retention');
  if (kind === 'kafka') {
    const { brokers = [], topic = '', username, password = '', mechanism = 'plain', ssl } = section(config, 'kafka');
    // A password does not travel in the clear unless `ssl` is switched off by name.
    const security = username === undefined ? { ssl } : { ssl: ssl ?? true, sasl: { mechanism, username, password } };
    return (await import('millrace/kafka')).kafkaStreams({ brokers, topic, ...security, ...streams });
  }
  if (kind === 'azure-queue') {
    const { connectionString, queues = [] } = section(config, 'azureQueue');
    return (await import('millrace/azure-queue')).azureQueueStreams({
      connectionString,
      queues,
      retention,
      ...streams,
    });
  }
  if (kind === undefined && Object.keys({ ...streams, ...retention }).length === 0) return undefined;
  if (kind === undefined && app.providers?.default !== undefined) {
    invalid('The app has a default provider of its own, so streams and retention keys need streams.kind.');
  }
  return storeStreams({ partitions: streams.partitions, retention });
}

/** The app's options, with those of the configuration on top. */
export async function siloOptionsOf(
  config: Config,
  app: SiloOptions,
  secret: string | undefined,
): Promise<SiloOptions> {
  const { enabled = config.silos > 1 || app.cluster !== undefined, ...cluster } = section(config, 'cluster');
  const provider = await providerOf(config, app);
  return {
    ...app,
    ...Object.fromEntries(SILO_KEYS.filter((key) => config[key] !== undefined).map((key) => [key, config[key]])),
    retry: { ...app.retry, ...section(config, 'retry') },
    store: await storeOf(config, app),
    providers: { ...app.providers, ...(provider && { default: provider }) },
    cluster: enabled ? { secret, ...app.cluster, ...cluster } : undefined,
  };
}
