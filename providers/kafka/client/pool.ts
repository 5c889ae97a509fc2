import { setTimeout as delay } from 'node:timers/promises';
import { type Address, addressText, type ConnectionSettings } from '../options.ts';
import { Connection } from './connection.ts';

/** The most connections to one broker, by purpose. They are apart so that one kind of work never waits for another. */
export const POOL_SIZES = { poll: 9, read: 4, append: 8, offsets: 2, control: 1, progress: 1 };
export type Purpose = keyof typeof POOL_SIZES;

interface Turn {
  resolve(): void;
  reject(error: unknown): void;
}

/** Up to `size` connections to one broker, opened as needed, since a broker serves each strictly in order. */
export class Pool {
  readonly #address: Address;
  readonly #settings: ConnectionSettings;
  readonly #onThrottle: (pauseMs: number) => void;
  readonly #closing = new AbortController();
  readonly #idle: Connection[] = [];
  readonly #busy = new Set<Connection>();
  readonly #queue: Turn[] = [];
  #free: number;
  #throttledUntil = 0;

  constructor(address: Address, settings: ConnectionSettings, size: number, onThrottle: (pauseMs: number) => void) {
    this.#onThrottle = onThrottle;
    this.#address = address;
    this.#settings = settings;
    this.#free = size;
  }

  /** Lends a connection, for up to `timeoutMs`. */
  async use<T>(work: (connection: Connection) => Promise<T>, timeoutMs = this.#settings.timeoutMs): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve, reject) => this.#queue.push({ resolve, reject }));
    try {
      if (this.#throttledUntil > performance.now()) await this.#waitOutQuota();
      return await this.#lend(work, timeoutMs);
    } finally {
      const next = this.#queue.shift();
      if (next === undefined) this.#free++;
      else next.resolve();
    }
  }

  close(): void {
    this.#closing.abort();
    for (const connection of [...this.#idle.splice(0), ...this.#busy]) connection.destroy('is no longer in use');
  }

  async #lend<T>(work: (connection: Connection) => Promise<T>, timeoutMs: number): Promise<T> {
    if (this.#closing.signal.aborted) throw new Error('The connection is closed');
    let reused = this.#idle.pop();
    for (; reused?.isBroken || reused?.isNearExpiry; reused = this.#idle.pop()) reused.destroy('is no longer in use');
    const connection = reused ?? new Connection(this.#address, this.#settings);
    this.#busy.add(connection);
    try {
      if (reused === undefined) await this.#connect(connection);
      return await connection.within(timeoutMs, () => work(connection));
    } catch (error) {
      if (connection.isBroken) {
        // The rest would each wait out a timeout of their own, one after another.
        for (const turn of this.#queue.splice(0)) turn.reject(error);
        for (const idle of this.#idle.splice(0)) idle.destroy('is no longer in use');
      }
      throw error;
    } finally {
      this.#busy.delete(connection);
      this.#noteThrottle(connection.throttleMs);
      if (!connection.isBroken) this.#idle.push(connection);
    }
  }

  #noteThrottle(pauseMs: number): void {
    if (pauseMs === 0) return;
    this.#throttledUntil = Math.max(this.#throttledUntil, performance.now() + pauseMs);
    this.#onThrottle(pauseMs);
  }

  /** The whole pool pauses, since a request on another connection would only make the next pause longer. */
  async #waitOutQuota(): Promise<void> {
    const deadline = performance.now() + this.#settings.quotaWaitMs;
    for (let now = performance.now(); now < this.#throttledUntil; now = performance.now()) {
      if (now >= deadline) {
        const quota = `${addressText(this.#address)} is throttling the client "${this.#settings.clientId}" for passing its quota`;
        const error = new Error(`${quota}, and asks for another ${Math.ceil(this.#throttledUntil - now)} ms`);
        for (const turn of this.#queue.splice(0)) turn.reject(error);
        throw error;
      }
      await delay(Math.min(this.#throttledUntil, deadline) - now, undefined, { signal: this.#closing.signal });
    }
  }

  async #connect(connection: Connection): Promise<void> {
    try {
      await connection.within(this.#settings.connectTimeoutMs, () => connection.broker.connect());
    } catch (error) {
      connection.destroy('refused to sign in');
      throw error;
    }
  }
}
