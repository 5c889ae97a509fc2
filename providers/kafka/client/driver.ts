// All that we take from kafkajs. Its consumer cannot read a chosen offset without a group, and its producer can lose
// a write, so we use the layer beneath them. That layer is not public, which is why the version is pinned.
// An application's own kafkajs may be this very copy, so only objects that we create are ever changed: never a module,
// a prototype or the table of codecs.
import type { Socket } from 'node:net';
import { MillraceError, messageOf } from '../../../core/errors.ts';
import kafkajs from './kafkajs.cts';

const VERSION = '2.2.4';

interface RequestQueue {
  /** By `Date.now()`, when the pause that a quota asked for ends. */
  readonly throttledUntil: number;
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
  readonly versions: Readonly<Record<number, { minVersion?: number; maxVersion: number } | undefined>>;
  connect(): Promise<void>;
  createTopics(request: object): Promise<unknown>;
  describeConfigs(
    request: object,
  ): Promise<{ resources: { configEntries: { configName: string; configValue: string | null }[] }[] }>;
  describeGroups(request: object): Promise<{ groups: { members: unknown[] }[] }>;
  findGroupCoordinator(request: object): Promise<{ coordinator: { host: string; port: number } }>;
  initProducerId(request: object): Promise<{ producerId: string; producerEpoch: number }>;
  offsetFetch(
    request: object,
  ): Promise<{ responses: { partitions: { partition: number; offset: string; metadata: string | null }[] }[] }>;
  offsetCommit(request: object): Promise<unknown>;
}

export interface Driver {
  readonly Broker: new (options: object) => DriverBroker;
  readonly ConnectionPool: new (options: object) => DriverPool;
  readonly Encoder: new (size: number) => { writeBuffer(bytes: Buffer): unknown };
  readonly createSocket: (options: object) => Socket;
  readonly crc32c: (bytes: Buffer) => number;
  readonly errorFromCode: (code: number) => Error;
  readonly tokenRequest: (sasl: object, token: object) => Promise<object>;
  readonly silentLogger: object;
}

let loaded: Driver | undefined;

export function driver(): Driver {
  loaded ??= load();
  return loaded;
}

function load(): Driver {
  let parts: Omit<Driver, 'silentLogger'> | undefined;
  let version: string;
  try {
    version = kafkajs.version();
    if (version === VERSION) parts = kafkajs.parts();
  } catch (cause) {
    const advice = 'Install the dependencies again. In a bundle, leave the millrace package external.';
    const message = `kafkaStreams cannot load kafkajs, which is installed with Millrace. ${advice}`;
    throw new MillraceError('DRIVER_MISSING', message, { cause });
  }
  if (parts === undefined) {
    const advice = 'Keep overrides of kafkajs away from millrace. In a bundle, leave the millrace package external.';
    const message = `kafkaStreams needs its own kafkajs ${VERSION}, and found ${version}. ${advice}`;
    throw new MillraceError('DRIVER_MISSING', message);
  }
  const ignore = (): void => {};
  const silentLogger = { debug: ignore, info: ignore, warn: ignore, error: ignore, namespace: () => silentLogger };
  return { ...parts, silentLogger };
}

/** The codes that can reach us and are newer than kafkajs. Both pass once the brokers agree about the topic. */
const NEWER_ERRORS: Readonly<Record<number, string>> = { 100: 'UNKNOWN_TOPIC_ID', 103: 'INCONSISTENT_TOPIC_ID' };

/** An error in kafkajs's form for one of Kafka's error codes. */
export function brokerError(code: number): Error {
  const type = NEWER_ERRORS[code];
  if (type === undefined) return driver().errorFromCode(code);
  return Object.assign(new Error('The broker does not know the topic by this id'), { type, retriable: true });
}

/** A failure that asking again will not mend. */
export const lastingError = (message: string, cause?: unknown): Error =>
  Object.assign(new Error(message, { cause }), { retriable: false });

const UNSUPPORTED = 'KafkaJSServerDoesNotSupportApiKey';

/** In the form that kafkajs gives its own. */
export const unsupportedError = (message: string): Error => Object.assign(lastingError(message), { name: UNSUPPORTED });

/** Whether the broker lacks the request, which was therefore never sent. */
export const isUnsupported = (error: unknown): boolean => error instanceof Error && error.name === UNSUPPORTED;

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
