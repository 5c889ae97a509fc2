import { setMaxListeners } from 'node:events';
import type { MillraceError } from '../errors.ts';
import { sleep } from '../waiting.ts';
import type { Connection, Serve } from './connection.ts';
import type { Role } from './handshake.ts';
import { dial, type Security } from './sockets.ts';

const MAX_REDIAL_DELAY_MS = 500;

export interface LinkOptions {
  readonly security: Security;
  readonly role: Role;
  serve(connection: Connection): Serve;
  /** A connection has opened, or an attempt has failed. */
  changed(): void;
}

/** Keeps a connection to one address, dialling again whenever it ends. */
export class Link {
  readonly address: string;
  /** Why the latest attempt failed, while there is no connection. */
  error: MillraceError | undefined;
  readonly #options: LinkOptions;
  readonly #ended = new AbortController();
  /** The current one, and those that are retired but still have requests open. */
  readonly #open = new Set<Connection>();
  #current: Connection | undefined;

  constructor(address: string, options: LinkOptions) {
    this.address = address;
    this.#options = options;
    setMaxListeners(0, this.#ended.signal);
    void this.#run();
  }

  get connection(): Connection | undefined {
    return this.#current?.usable ? this.#current : undefined;
  }

  /** Fails the requests that are open. */
  close(reason: string): void {
    this.#ended.abort();
    for (const connection of this.#open) connection.close(reason);
  }

  /** Lets the requests that are open finish. */
  async retire(): Promise<void> {
    this.#ended.abort();
    for (const connection of this.#open) connection.retire();
    await Promise.all([...this.#open].map((connection) => connection.closed));
  }

  async #run(): Promise<void> {
    const { signal } = this.#ended;
    const { security, role, serve, changed } = this.#options;
    for (let failures = 0; !signal.aborted; await sleep(Math.min(MAX_REDIAL_DELAY_MS, 20 * 2 ** failures), signal)) {
      try {
        const connection = await dial(this.address, security, role, signal);
        this.#open.add(connection);
        void connection.closed.then(() => this.#open.delete(connection));
        connection.start(serve(connection));
        if (signal.aborted) connection.close('the link was closed');
        this.#current = connection;
        this.error = undefined;
        const openedAt = performance.now();
        changed();
        await new Promise<void>((resolve) => connection.onRetire(resolve));
        failures = performance.now() - openedAt > MAX_REDIAL_DELAY_MS ? 0 : failures + 1;
      } catch (error) {
        this.error = error as MillraceError;
        failures++;
      }
      changed();
    }
  }
}
