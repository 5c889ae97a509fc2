import { until } from '../waiting.ts';
import type { Connection } from '../wire/connection.ts';
import type { Role } from '../wire/handshake.ts';
import type { Security } from '../wire/sockets.ts';
import { Listener } from '../wire/sockets.ts';

const SEE_OFF_MS = 3000;

/** A silo's side of one connection. */
export interface Session {
  serve(operation: string, payload: unknown, signal: AbortSignal | undefined, id: number): unknown;
  /** The table has changed. */
  announce?(): void;
  end(): void;
}

/** Makes the session of a connection that has passed its handshake. */
export type Accept = (connection: Connection, role: Role) => Session;

/** The connections that other silos and clients have made to this one. */
export class InboundConnections {
  readonly #accept: Accept;
  readonly #takesClients: () => boolean;
  readonly #listener = new Listener();
  readonly #sessions = new Map<Connection, { readonly session: Session; readonly role: Role }>();
  #seeingOff = false;

  constructor(accept: Accept, takesClients: () => boolean) {
    this.#accept = accept;
    this.#takesClients = takesClients;
  }

  open(host: string, port: number, security: Security): Promise<number> {
    return this.#listener.open(host, port, security, (connection, role) => this.#start(connection, role));
  }

  /** The table has changed, so clients hear of it. */
  announce(): void {
    for (const { session } of this.#sessions.values()) session.announce?.();
  }

  /** Clients go elsewhere at once. Peers stay until the end, since this silo's last turns may need them. */
  stopping(): void {
    for (const [connection, { role }] of this.#sessions) if (role === 'client') connection.goAway();
  }

  /** Lets all hang up by themselves, so that none is left wondering whether a request was served. */
  async seeOff(): Promise<void> {
    this.#seeingOff = true;
    this.#listener.stop();
    for (const connection of this.#sessions.keys()) connection.goAway();
    await until(() => this.#sessions.size === 0, AbortSignal.timeout(SEE_OFF_MS)).catch(() => this.close());
  }

  close(): void {
    this.#listener.close();
  }

  #start(connection: Connection, role: Role): void {
    const session = this.#accept(connection, role);
    this.#sessions.set(connection, { session, role });
    void connection.closed.then(() => {
      this.#sessions.delete(connection);
      session.end();
    });
    connection.start((operation, payload, id, signal) => session.serve(operation, payload, signal, id));
    if (this.#seeingOff || (role === 'client' && !this.#takesClients())) connection.goAway();
  }
}
