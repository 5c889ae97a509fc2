// All that we take from kafkajs. Its consumer cannot read a chosen offset without a group, and its producer can lose
// a write, so we use the layer beneath them. That layer is not public, which is why the version is pinned.
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { MillraceError, messageOf } from '../../../core/errors.ts';

const VERSION = '2.2.4';

interface RequestQueue {
  readonly pending: readonly unknown[];
  scheduleCheckPendingRequests(): void;
}

export interface DriverConnection {
  readonly requestQueue: RequestQueue;
  /** How long the broker honours a sign-in, in milliseconds, or 0 for ever. */
  readonly sessionLifetime: { toNumber(): number };
  processData(bytes: Buffer): void;
  send<T>(exchange: {
    request: { apiKey: number; apiVersion: number; apiName: string; encode(): unknown };
    response: { decode(bytes: Buffer): T; parse(decoded: T): T };
  }): Promise<T>;
}

interface DriverPool {
  readonly pool: readonly [DriverConnection, DriverConnection];
}

/** Each of these rejects with an error whose `type` names Kafka's error code. */
export interface DriverBroker {
  readonly versions: Readonly<Record<number, { maxVersion: number } | undefined>>;
  connect(): Promise<void>;
  createTopics(request: object): Promise<unknown>;
  describeConfigs(request: object): Promise<{ resources: { configEntries: { configValue: string }[] }[] }>;
  findGroupCoordinator(request: object): Promise<{ coordinator: { host: string; port: number } }>;
  initProducerId(request: object): Promise<{ producerId: string; producerEpoch: number }>;
  listOffsets(request: object): Promise<{ responses: { partitions: { offset: string }[] }[] }>;
  offsetCommit(request: object): Promise<unknown>;
}

export interface Driver {
  readonly Broker: new (options: object) => DriverBroker;
  readonly ConnectionPool: new (options: object) => DriverPool;
  readonly Encoder: new (size: number) => { writeBuffer(bytes: Buffer): unknown };
  readonly createSocket: (options: object) => Socket;
  readonly crc32c: (bytes: Buffer) => number;
  readonly errorFromCode: (code: number) => Error;
  readonly silentLogger: object;
}

let loaded: Driver | undefined;

export function driver(): Driver {
  loaded ??= load();
  return loaded;
}

function load(): Driver {
  const require = createRequire(import.meta.url);
  const advice = `Install it with "npm install --save-exact kafkajs@${VERSION}".`;
  let version: string;
  try {
    version = require('kafkajs/package.json').version;
  } catch (cause) {
    throw new MillraceError('DRIVER_MISSING', `kafkaStreams needs the kafkajs package. ${advice}`, { cause });
  }
  if (version !== VERSION) {
    throw new MillraceError('DRIVER_MISSING', `kafkaStreams needs kafkajs ${VERSION}, and found ${version}. ${advice}`);
  }
  const ignore = (): void => {};
  const silentLogger = { debug: ignore, info: ignore, warn: ignore, error: ignore, namespace: () => silentLogger };
  return {
    Broker: require('kafkajs/src/broker/index.js'),
    ConnectionPool: require('kafkajs/src/network/connectionPool.js'),
    Encoder: require('kafkajs/src/protocol/encoder.js'),
    createSocket: require('kafkajs/src/network/socketFactory.js')(),
    crc32c: require('kafkajs/src/protocol/recordBatch/crc32C/crc32C.js'),
    errorFromCode: require('kafkajs/src/protocol/error.js').createErrorFromCode,
    silentLogger,
  };
}

/** The codes that can reach us and are newer than kafkajs. Both pass once the brokers agree about the topic. */
const NEWER_ERRORS: Readonly<Record<number, string>> = { 100: 'UNKNOWN_TOPIC_ID', 103: 'INCONSISTENT_TOPIC_ID' };

/** An error in kafkajs's form for one of Kafka's error codes. */
export function brokerError(code: number): Error {
  const type = NEWER_ERRORS[code];
  if (type === undefined) return driver().errorFromCode(code);
  return Object.assign(new Error('The broker does not know the topic by this id'), { type, retriable: true });
}

/** Kafka's name for an error that a broker answered with, or nothing for any other failure. */
export function errorType(error: unknown): string | undefined {
  return error instanceof Error && 'type' in error && typeof error.type === 'string' ? error.type : undefined;
}

/** Whether the same request may succeed later, or at another broker. */
export function isTransient(error: unknown): boolean {
  if (error instanceof MillraceError) return false;
  return !(error instanceof Error && 'retriable' in error) || error.retriable !== false;
}

/** The reason for a failure, with Kafka's name for it. */
export function reasonOf(error: unknown): string {
  const type = errorType(error);
  return type === undefined ? messageOf(error) : `${messageOf(error)} (${type})`;
}
