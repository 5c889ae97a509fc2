import type { SiloOptions } from 'millrace';
import { refuse } from './flags.ts';

const text = { type: 'string' } as const;

/** The flags that choose where streams and state are kept, for `parseArgs`. */
export const BACKEND_FLAGS = {
  kafka: text,
  topic: text,
  'azure-queue': text,
  queue: text,
  mongodb: text,
  database: text,
  'service-id': text,
};

export type BackendFlags = { readonly [name in keyof typeof BACKEND_FLAGS]?: string | undefined };

export const BACKEND_HELP = `Servers (by default, streams and state are both in the data directory):
  --kafka BROKERS     streams in Kafka: host:port, with commas between
  --topic NAME        (default: millrace-<service id>)
  --azure-queue TEXT  streams through Azure Queue: a connection string
  --queue NAME        (default: millrace-<service id>)
  --mongodb URL       state in MongoDB, and streams too unless moved above
  --database NAME     (default: millrace)
  --service-id NAME   keeps apart applications that share servers
Other users can see a command line, so give secrets in the environment:
MILLRACE_AZURE_QUEUE_CONNECTION_STRING, MILLRACE_MONGODB_URL, and for Kafka over
TLS with SASL, MILLRACE_KAFKA_USERNAME, MILLRACE_KAFKA_PASSWORD and
MILLRACE_KAFKA_MECHANISM.`;

export interface BackendDefaults {
  readonly serviceId: string;
  /** Used unless the store is MongoDB. */
  readonly dataDir: string;
  /** For a topic or queue that others write: the streams that its records belong to. */
  readonly foreign?: { readonly namespace: string; readonly keyField?: string | undefined };
}

type Backend = Pick<SiloOptions, 'serviceId' | 'dataDir' | 'store' | 'providers'>;

function kafkaSignIn(env: NodeJS.ProcessEnv) {
  const { MILLRACE_KAFKA_USERNAME: username, MILLRACE_KAFKA_PASSWORD: password } = env;
  if (!username && !password) return {};
  if (!username || !password) refuse('Set both MILLRACE_KAFKA_USERNAME and MILLRACE_KAFKA_PASSWORD, or neither.');
  const mechanism =
    (['plain', 'scram-sha-256', 'scram-sha-512'] as const).find(
      (name) => name === (env.MILLRACE_KAFKA_MECHANISM || 'plain').toLowerCase(),
    ) ?? refuse('MILLRACE_KAFKA_MECHANISM must be plain, scram-sha-256 or scram-sha-512.');
  return { ssl: true, sasl: { mechanism, username, password } };
}

/** The options of `startSilo` that the flags and the environment ask for. A driver is loaded only when chosen. */
export async function backendOptions(
  flags: BackendFlags,
  defaults: BackendDefaults,
  env: NodeJS.ProcessEnv = process.env,
): Promise<Backend> {
  const { kafka, topic, queue, database } = flags;
  const connectionString =
    flags['azure-queue'] ?? ((kafka === undefined && env.MILLRACE_AZURE_QUEUE_CONNECTION_STRING) || undefined);
  const url = flags.mongodb ?? (env.MILLRACE_MONGODB_URL || undefined);
  if (kafka !== undefined && connectionString !== undefined) refuse('Give --kafka or --azure-queue, not both.');
  if (topic !== undefined && kafka === undefined) refuse('--topic needs --kafka.');
  if (queue !== undefined && connectionString === undefined) {
    refuse('--queue needs --azure-queue or MILLRACE_AZURE_QUEUE_CONNECTION_STRING.');
  }
  if (database !== undefined && url === undefined) refuse('--database needs --mongodb or MILLRACE_MONGODB_URL.');

  const serviceId = flags['service-id'] ?? defaults.serviceId;
  const name = `millrace-${serviceId}`;
  const state =
    url === undefined
      ? { serviceId, dataDir: defaults.dataDir }
      : { serviceId, store: (await import('millrace/mongodb')).mongoStore({ url, database: database ?? 'millrace' }) };
  if (kafka !== undefined) {
    const { kafkaStreams } = await import('millrace/kafka');
    const brokers = kafka.split(',').map((broker) => broker.trim());
    const options = { brokers, topic: topic ?? name, ...kafkaSignIn(env), ...defaults.foreign };
    return { ...state, providers: { default: kafkaStreams(options) } };
  }
  if (connectionString !== undefined) {
    const { azureQueueStreams } = await import('millrace/azure-queue');
    const queues = [queue ?? name.toLowerCase().replace(/[^a-z0-9]+/g, '-')];
    return { ...state, providers: { default: azureQueueStreams({ connectionString, queues, ...defaults.foreign }) } };
  }
  return state;
}
