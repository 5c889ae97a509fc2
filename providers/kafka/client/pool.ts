import type { Address, Settings } from '../options.ts';
import { Connection } from './connection.ts';

interface Turn {
  resolve(): void;
  reject(error: unknown): void;
}

/** Up to `size` connections to one broker, opened as needed, since a broker serves each strictly in order. */
export class Pool {
  readonly #address: Address;
  readonly #settings: Settings;
  readonly #idle: Connection[] = [];
  readonly #busy = new Set<Connection>();
  readonly #queue: Turn[] = [];
  #free: number;
  #closed = false;

  constructor(address: Address, settings: Settings, size: number) {
    this.#address = address;
    this.#settings = settings;
    this.#free = size;
  }

  /** Lends a connection, for up to `timeoutMs`. */
  async use<T>(work: (connection: Connection) => Promise<T>, timeoutMs = this.#settings.timeoutMs): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve, reject) => this.#queue.push({ resolve, reject }));
    try {
      return await this.#lend(work, timeoutMs);
    } finally {
      const next = this.#queue.shift();
      if (next === undefined) this.#free++;
      else next.resolve();
    }
  }

  close(): void {
    this.#closed = true;
    for (const connection of [...this.#idle.splice(0), ...this.#busy]) connection.destroy('is no longer in use');
  }

  async #lend<T>(work: (connection: Connection) => Promise<T>, timeoutMs: number): Promise<T> {
    if (this.#closed) throw new Error('The connection is closed');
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
      if (!connection.isBroken) this.#idle.push(connection);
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
