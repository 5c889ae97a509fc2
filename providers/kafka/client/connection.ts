import type { Socket } from 'node:net';
import { type Address, addressText, type ConnectionSettings } from '../options.ts';
import { type Api, Reader, Writer } from '../protocol/wire.ts';
import {
  type DriverBroker,
  type DriverConnection,
  driver,
  errorType,
  isUnsupported,
  unsupportedError,
} from './driver.ts';
import { tokenSasl } from './token-sasl.ts';

/** A listener that expects TLS or SASL hangs up, with no reason, on a client that does not offer it. */
const HANDSHAKE_HINT = ' (if it is up, check the ssl and sasl options)';

/** One socket to one broker, with one request at a time. It is never reconnected: a broken one is replaced. */
export class Connection {
  readonly broker: DriverBroker;
  readonly #connection: DriverConnection;
  readonly #address: Address;
  readonly #createdAt = performance.now();
  #socket: Socket | undefined;
  #failure: Error | undefined;
  #hasAnswered = false;
  #awaitsToken = false;
  #interrupt: ((error: Error) => void) | undefined;

  constructor(address: Address, settings: ConnectionSettings) {
    const { Broker, ConnectionPool, silentLogger: logger } = driver();
    const { sasl } = settings;
    const onWaiting = (isWaiting: boolean): void => {
      this.#awaitsToken = isWaiting;
    };
    const connectionPool = new ConnectionPool({
      ...address,
      logger,
      clientId: settings.clientId,
      ssl: settings.ssl,
      // kafkajs writes to this object.
      sasl: sasl?.mechanism === 'oauthbearer' ? tokenSasl(sasl.oauthBearerProvider, onWaiting) : sasl && { ...sasl },
      connectionTimeout: settings.connectTimeoutMs,
      // It would look for late requests ten times a second. `within` has one timer a request instead.
      enforceRequestTimeout: false,
      // It would sign in again before every request of a short session, which brokers refuse. See `isNearExpiry`.
      reauthenticationThreshold: Number.MIN_SAFE_INTEGER,
      socketFactory: (options: object) => this.#openSocket(options),
    });
    this.#address = address;
    this.#connection = connectionPool.pool[0];
    this.broker = new Broker({ connectionPool, logger });

    // Left alone, an empty queue checks itself every millisecond, by a negative delay that Node 24 warns about.
    const queue = this.#connection.requestQueue;
    const schedule = queue.scheduleCheckPendingRequests.bind(queue);
    queue.scheduleCheckPendingRequests = () => {
      if (queue.pending.length > 0) schedule();
    };

    // It parses inside the socket's listener, where a throw would end the process.
    const processData = this.#connection.processData.bind(this.#connection);
    this.#connection.processData = (bytes) => {
      try {
        processData(bytes);
      } catch (error) {
        this.destroy("does not speak Kafka's protocol", error);
      }
    };
  }

  get isBroken(): boolean {
    return this.#failure !== undefined;
  }

  /** A broker hangs up on a request that comes after the SASL session's end. */
  get isNearExpiry(): boolean {
    const lifetimeMs = this.#connection.sessionLifetime.toNumber();
    return lifetimeMs > 0 && performance.now() - this.#createdAt > 0.8 * lifetimeMs;
  }

  /** What is left of the pause that a quota last asked for. */
  get throttleMs(): number {
    return Math.max(0, this.#connection.requestQueue.throttledUntil - Date.now());
  }

  /** Runs `work`, and breaks the connection if that takes too long or fails without an answer from the broker. */
  async within<T>(timeoutMs: number, work: () => Promise<T>): Promise<T> {
    if (this.#failure !== undefined) throw this.#failure;
    const timer = setTimeout(() => {
      const what = this.#awaitsToken ? 'was not signed in to: oauthBearerProvider gave no token' : 'did not answer';
      this.destroy(`${what} within ${timeoutMs} ms`);
    }, timeoutMs);
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#interrupt = reject;
        work().then(resolve, reject);
      });
    } catch (error) {
      if (errorType(error) === undefined && !isUnsupported(error)) this.destroy('failed');
      throw error;
    } finally {
      this.#interrupt = undefined;
      clearTimeout(timer);
    }
  }

  /** Sends one of our own requests, in the newest of its versions that the broker has. */
  send<Request, Response>(api: Api<Request, Response>, request: Request): Promise<Response> {
    const { minVersion = 0, maxVersion = -1 } = this.broker.versions[api.key] ?? {};
    const [oldest, newest] = api.plainVersions;
    const compactVersion = api.compactVersion?.(request) ?? Number.POSITIVE_INFINITY;
    const compact = compactVersion <= maxVersion;
    const version = compact ? compactVersion : Math.min(newest, maxVersion);
    if (version < Math.max(oldest, minVersion)) {
      const offer = maxVersion < 0 ? 'none' : `${minVersion} to ${maxVersion}`;
      const need = `Millrace needs a version of ${api.name} from ${oldest} to ${newest}`;
      return Promise.reject(unsupportedError(`${need}, and ${addressText(this.#address)} offers ${offer}`));
    }
    // In compact versions both headers end with tagged fields, which kafkajs knows nothing of.
    const writer = new Writer(version, compact).tags();
    api.write(writer, request);
    const body = writer.finish();
    const encode = () => new (driver().Encoder)(body.length).writeBuffer(body);
    const decode = (bytes: Buffer): Response => {
      this.#hasAnswered = true;
      return api.read(new Reader(bytes, version, compact).skipTags());
    };
    return this.#connection.send({
      request: { apiKey: api.key, apiVersion: version, apiName: api.name, encode },
      response: { decode, parse: (decoded) => decoded },
    });
  }

  destroy(reason: string, cause?: unknown): void {
    if (this.#failure !== undefined) return;
    this.#failure = new Error(`${addressText(this.#address)} ${reason}`, { cause });
    this.#interrupt?.(this.#failure);
    // The error makes kafkajs drop its timers and requests.
    this.#socket?.destroy(this.#failure);
  }

  #openSocket(options: object): Socket {
    if (this.#failure !== undefined) throw this.#failure;
    this.#socket = driver()
      .createSocket(options)
      .setNoDelay(true)
      .on('error', (error: NodeJS.ErrnoException) => this.destroy(`failed (${error.message || error.code})`, error))
      .on('end', () => this.destroy(`closed the connection${this.#hasAnswered ? '' : HANDSHAKE_HINT}`));
    return this.#socket;
  }
}
