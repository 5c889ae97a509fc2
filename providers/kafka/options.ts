import type { ConnectionOptions } from 'node:tls';
import {
  byName,
  callable,
  flag,
  integer,
  isObject,
  listOf,
  oneOf,
  type Rule,
  rule,
  shape,
  text,
} from '../../core/options.ts';
import type { FilterChoice } from '../../core/ports/filter.ts';
import { DEFAULT_PARTITIONS, filterChoice, firstStart, MAX_PARTITIONS } from '../../core/ports/rules.ts';
import { COMPRESSIONS } from './protocol/compression.ts';
import { checkRecordOptions, type KafkaRecordOptions, recordRules } from './record-options.ts';

/** How a silo proves who it is to the brokers. */
export type KafkaSasl =
  | {
      /** `'plain'` sends the password as it is, so use it with `ssl`. */
      readonly mechanism: 'plain' | 'scram-sha-256' | 'scram-sha-512';
      /** The principal that the brokers' ACLs name. */
      readonly username: string;
      /** It never appears in an error or a log line. */
      readonly password: string;
    }
  | {
      /** Signs in with a bearer token, and again on a new connection before the session ends. */
      readonly mechanism: 'oauthbearer';
      /** Gives a current token, and any SASL extensions. It is called for each new connection, so it should cache. */
      readonly oauthBearerProvider: () => Promise<{
        value: string;
        extensions?: Readonly<Record<string, string>> | undefined;
      }>;
    };

/** How to reach a Kafka cluster. */
export interface KafkaConnectionOptions {
  /** Some of the cluster's brokers, as `host:port`. */
  readonly brokers: readonly string[];
  /** `true` for TLS, or the options of Node's `tls.connect`. `false` by default. */
  readonly ssl?: boolean | ConnectionOptions | undefined;
  /** The credentials. By default the silo does not sign in. */
  readonly sasl?: KafkaSasl | undefined;
  /** The name that the brokers' logs and quotas know. `millrace` by default. */
  readonly clientId?: string | undefined;
  /** The limit on connecting to a broker, and on asking it about the cluster. 5,000 by default. */
  readonly connectTimeoutMs?: number | undefined;
  /** The limit on any other request, and how long an append goes on trying. 30,000 by default, and 120,000 for a quota's pause. */
  readonly timeoutMs?: number | undefined;
}

/** Which topic holds the streams, how to reach it, and how to read records that other programs write to it. */
export interface KafkaStreamsOptions extends KafkaConnectionOptions, KafkaRecordOptions {
  /** The topic that all of this provider's streams share. */
  readonly topic: string;
  /** Whether a missing topic is created. By default it is, with a warning if `namespace` says that others write it. */
  readonly createTopic?: boolean | undefined;
  /** For a topic that has to be created: from 1 to 1,024, and 8 by default. */
  readonly partitions?: number | undefined;
  /** For a topic that has to be created. The brokers' `default.replication.factor` by default. */
  readonly replicationFactor?: number | undefined;
  /** For a topic that has to be created: Kafka's settings for it, such as `{ 'retention.ms': -1 }`. */
  readonly topicConfig?: Readonly<Record<string, string | number | boolean>> | undefined;
  /** `false` refuses to start on a compacted topic, and `true` accepts one. By default the first publish to one warns. */
  readonly allowCompaction?: boolean | undefined;

  /** Where an implicit subscription begins when it is first seen. `'earliest'` by default. */
  readonly from?: 'earliest' | 'latest' | Date | undefined;
  /** A consumer group at whose offsets such a subscription begins. `from` is then for partitions where it has none. */
  readonly fromGroup?: string | undefined;

  /** How written batches are compressed, `'none'` by default. Any of them can be read. */
  readonly compression?: 'none' | 'gzip' | 'snappy' | 'lz4' | 'zstd' | undefined;
  /** The filter of each subscription that names none. */
  readonly filter?: FilterChoice | undefined;
  /** The consumer group that shows progress: `millrace.<serviceId>.<provider name>` by default, or `false` for none. */
  readonly groupId?: string | false | undefined;
}

export interface Address {
  readonly host: string;
  readonly port: number;
}

function parseAddress(value: unknown): Address | undefined {
  const parts = typeof value === 'string' ? /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(value) : null;
  const [host, port] = [parts?.[1] ?? parts?.[2], Number(parts?.[3])];
  return host !== undefined && port >= 1 && port <= 65_535 ? { host, port } : undefined;
}

export const addressText = ({ host, port }: Address): string => `${host.includes(':') ? `[${host}]` : host}:${port}`;

const isName = (value: unknown): boolean => typeof value === 'string' && value !== '' && value.length <= 255;
const name = rule('a string of 1 to 255 characters', isName);

const mechanism = oneOf('plain', 'scram-sha-256', 'scram-sha-512', 'oauthbearer');
const passwordSasl = shape({ mechanism, username: text, password: text }, ['mechanism', 'username', 'password']);
const tokenSasl = shape({ mechanism, oauthBearerProvider: callable }, ['oauthBearerProvider']);
const sasl: Rule = (value, path) =>
  (isObject(value) && value.mechanism === 'oauthbearer' ? tokenSasl : passwordSasl)(value, path);

const settingValue = rule(
  'a string, a number, true or false',
  (value) => typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value),
);

export const connectionRules = {
  brokers: listOf(
    rule('one "host:port", with no scheme or credentials', (value) => parseAddress(value) !== undefined),
    { min: 1 },
  ),
  ssl: rule('true, false or an object of TLS options', (value) => typeof value === 'boolean' || isObject(value)),
  sasl,
  clientId: name,
  connectTimeoutMs: integer(1, 3_600_000),
  timeoutMs: integer(1, 3_600_000),
};

export const topicRules = {
  topic: rule(
    '1 to 249 letters, digits, ".", "_" or "-"',
    (value) => typeof value === 'string' && /^(?!\.\.?$)[\w.-]{1,249}$/.test(value),
  ),
  createTopic: flag,
  partitions: integer(1, MAX_PARTITIONS),
  replicationFactor: integer(1, 32_767),
  topicConfig: byName(settingValue),
  allowCompaction: flag,
  ...recordRules,
  from: firstStart,
  fromGroup: name,
  compression: oneOf(...COMPRESSIONS),
  filter: filterChoice,
  groupId: rule('a string of 1 to 255 characters, or false', (value) => value === false || isName(value)),
};

const checkOptions = shape({ ...connectionRules, ...topicRules }, ['brokers', 'topic']);

export interface Settings extends KafkaStreamsOptions {
  readonly seeds: readonly Address[];
  readonly partitions: number;
  readonly compression: NonNullable<KafkaStreamsOptions['compression']>;
  readonly clientId: string;
  readonly connectTimeoutMs: number;
  readonly timeoutMs: number;
  /** A quota is back-pressure, so by default it is waited for as long as Kafka's Java producer would. */
  readonly quotaWaitMs: number;
}

export type ConnectionSettings = Pick<Settings, keyof KafkaConnectionOptions | 'seeds' | 'quotaWaitMs'>;

export function settingsOf(options: KafkaStreamsOptions, path = 'kafkaStreams options'): Settings {
  checkOptions(options, path);
  checkRecordOptions(options, path);
  return {
    ...options,
    seeds: options.brokers.flatMap((broker) => parseAddress(broker) ?? []),
    partitions: options.partitions ?? DEFAULT_PARTITIONS,
    compression: options.compression ?? 'none',
    clientId: options.clientId ?? 'millrace',
    connectTimeoutMs: options.connectTimeoutMs ?? 5000,
    timeoutMs: options.timeoutMs ?? 30_000,
    quotaWaitMs: options.timeoutMs ?? 120_000,
  };
}
