import type { Socket } from 'node:net';
import { type Address, addressText, type Settings } from '../options.ts';
import { type Api, Reader, Writer } from '../protocol/wire.ts';
import { type DriverBroker, type DriverConnection, driver, errorType } from './driver.ts';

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
  #interrupt: ((error: Error) => void) | undefined;

  constructor(address: Address, settings: Settings) {
    const { Broker, ConnectionPool, silentLogger: logger } = driver();
    const connectionPool = new ConnectionPool({
      ...address,
      logger,
      clientId: settings.clientId,
      ssl: settings.ssl,
      // kafkajs writes to this object.
      sasl: settings.sasl && { ...settings.sasl },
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

  /** Runs `work`, and breaks the connection if that takes too long or fails without an answer from the broker. */
  async within<T>(timeoutMs: number, work: () => Promise<T>): Promise<T> {
    if (this.#failure !== undefined) throw this.#failure;
    const timer = setTimeout(() => this.destroy(`did not answer within ${timeoutMs} ms`), timeoutMs);
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#interrupt = reject;
        work().then(resolve, reject);
      });
    } catch (error) {
      if (errorType(error) === undefined) this.destroy('failed');
      throw error;
    } finally {
      this.#interrupt = undefined;
      clearTimeout(timer);
    }
  }

  /** Sends one of our own requests, in the newest of its versions that the broker has. */
  send<Request, Response>(api: Api<Request, Response>, request: Request): Promise<Response> {
    const newest = this.broker.versions[api.key]?.maxVersion ?? -1;
    const version = newest >= api.compactVersion && api.allowsCompact(request) ? api.compactVersion : api.plainVersion;
    if (version > newest) {
      const reason = `${addressText(this.#address)} lacks ${api.name} version ${version}: Kafka 2.4 or newer is needed`;
      return Promise.reject(Object.assign(new Error(reason), { retriable: false }));
    }
    const compact = version === api.compactVersion;
    // In compact versions both headers end with tagged fields, which kafkajs knows nothing of.
    const writer = new Writer(compact).tags();
    api.write(writer, request);
    const body = writer.finish();
    const encode = () => new (driver().Encoder)(body.length).writeBuffer(body);
    const decode = (bytes: Buffer): Response => {
      this.#hasAnswered = true;
      return api.read(new Reader(bytes, compact).skipTags());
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
