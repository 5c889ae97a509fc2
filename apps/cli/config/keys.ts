// Every key of the configuration. This is plain data, so that commands which only look for a silo need no validator.
// A key that stands for an option of the app module has that option's path.

export interface KeySpec {
  /** A `limit` is a positive integer, or "Infinity". A `share` is any positive number, or "Infinity". */
  readonly kind: 'text' | 'name' | 'integer' | 'limit' | 'share' | 'flag' | 'list';
  readonly choices?: readonly string[];
  readonly min?: number;
  readonly max?: number;
  readonly fallback?: string | number | boolean;
  readonly secret?: boolean;
  /** It takes effect while the silo runs. */
  readonly reloads?: boolean;
}

const text = { kind: 'text' } as const;
const secret = { kind: 'text', secret: true } as const;
const flag = { kind: 'flag' } as const;
const list = { kind: 'list' } as const;
const port = { kind: 'integer', min: 0, max: 65_535 } as const;
const count = { kind: 'integer', min: 1 } as const;
const delay = { kind: 'integer', min: 0, max: 2 ** 31 - 1 } as const;
const limit = { kind: 'limit' } as const;
const liveLimit = { kind: 'limit', reloads: true } as const;
const liveShare = { kind: 'share', reloads: true } as const;
const LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;

export const KEYS = {
  app: { ...text, fallback: 'app.mjs' },
  dataDir: { ...text, fallback: '.millrace' },
  serviceId: { kind: 'name' },
  silos: { ...count, max: 32, fallback: 1 },
  stopTimeoutMs: { ...delay, max: 86_400_000, fallback: 30_000 },
  acceptLoss: list,
  tracing: { ...flag, fallback: false },
  'log.level': { ...text, choices: LEVELS, fallback: 'info', reloads: true },

  callTimeoutMs: limit,
  idleMs: limit,
  maxActivations: count,
  maxMailbox: count,
  bufferSize: { ...count, max: 1_000_000 },
  'retry.attempts': count,
  'retry.delayMs': delay,
  'retry.maxDelayMs': delay,

  'store.kind': { ...text, choices: ['embedded', 'mongodb'] },
  'streams.kind': { ...text, choices: ['store', 'kafka', 'azure-queue'] },
  'streams.partitions': count,
  'streams.namespace': text,
  'streams.keyField': text,
  'retention.maxAgeMs': limit,
  'retention.maxBytes': limit,
  'mongodb.url': secret,
  'mongodb.database': text,
  'kafka.brokers': list,
  'kafka.topic': text,
  'kafka.ssl': flag,
  'kafka.mechanism': { ...text, choices: ['plain', 'scram-sha-256', 'scram-sha-512'] },
  'kafka.username': text,
  'kafka.password': secret,
  'azureQueue.connectionString': secret,
  'azureQueue.queues': list,

  'cluster.enabled': flag,
  'cluster.host': text,
  'cluster.port': port,
  'cluster.advertise': text,
  'cluster.secret': secret,

  'gateway.host': text,
  'gateway.port': port,
  'gateway.tokens': { ...list, secret: true },
  'gateway.origins': list,
  'gateway.hosts': list,
  'admin.port': { ...port, fallback: 0 },
  'probes.host': { ...text, fallback: '127.0.0.1' },
  'probes.port': port,

  'gateway.limits.bodyBytes': { ...count, max: 256 * 2 ** 20, reloads: true },
  'gateway.limits.batchEvents': liveLimit,
  'gateway.limits.depth': { ...count, max: 99, reloads: true },
  'gateway.limits.requestsPerSecond': liveLimit,
  'gateway.limits.pendingRequests': liveLimit,
  'gateway.limits.pendingBytes': liveLimit,
  'gateway.limits.readers': liveLimit,
  'gateway.limits.readerBytes': liveLimit,
  'gateway.limits.unsentBytes': liveLimit,
  'gateway.limits.heartbeatMs': { ...count, max: 3_600_000, reloads: true },
  'gateway.limits.stalledMs': liveLimit,
  'gateway.limits.cacheBytes': liveLimit,
  'health.limits.cpu': liveShare,
  'health.limits.memory': liveShare,
  'health.limits.eventLoopDelayMs': liveLimit,
  'health.limits.mailbox': liveLimit,
  'health.limits.lag': liveLimit,
  'health.limits.stalledMs': liveLimit,
} as const satisfies Record<string, KeySpec>;

export type Key = keyof typeof KEYS;

interface Kinds {
  text: string;
  name: string;
  integer: number;
  limit: number;
  share: number;
  flag: boolean;
  list: string[];
}

type ValueOf<Spec extends KeySpec> = Spec extends { choices: readonly (infer Choice)[] } ? Choice : Kinds[Spec['kind']];

/** A configuration that has been validated. */
export type Config = {
  readonly [K in Key]: ValueOf<(typeof KEYS)[K]> | ((typeof KEYS)[K] extends { fallback: unknown } ? never : undefined);
};

export const ALL_KEYS = Object.keys(KEYS) as Key[];
export const specOf = (key: Key): KeySpec => KEYS[key];
export const isKey = (name: string): name is Key => Object.hasOwn(KEYS, name);

/** `kafka.brokers` is `MILLRACE_KAFKA_BROKERS`, and `dataDir` is `MILLRACE_DATA_DIR`. */
export const variableOf = (key: Key): string => `MILLRACE_${key.replace(/\.|(?=[A-Z])/g, '_').toUpperCase()}`;

type Own<Field> = Field extends `${string}.${string}` ? never : Field;
type Section<Name extends string> = {
  [K in Key as K extends `${Name}.${infer Field}` ? Own<Field> : never]?: Config[K];
};

/** The keys directly under one name that are set, so that spreading them leaves the app's other options alone. */
export function section<Name extends string>(config: Config, name: Name): Section<Name> {
  const set = ALL_KEYS.filter(
    (key) => key.startsWith(`${name}.`) && key.lastIndexOf('.') === name.length && config[key] !== undefined,
  );
  return Object.fromEntries(set.map((key) => [key.slice(name.length + 1), config[key]])) as Section<Name>;
}
