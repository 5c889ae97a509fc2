import { ClientSession } from '../client/session.ts';
import { until } from '../waiting.ts';
import type { Connection } from '../wire/connection.ts';
import type { Role } from '../wire/handshake.ts';
import { Listener } from '../wire/sockets.ts';
import type { Cluster } from './cluster.ts';
import { PeerSession } from './peer-session.ts';

const SEE_OFF_MS = 3000;

/** The connections that other silos and clients have made to this one. */
export class InboundConnections {
  readonly #cluster: Cluster;
  readonly #listener = new Listener();
  readonly #sessions = new Map<Connection, PeerSession | ClientSession>();
  #seeingOff = false;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  open(host: string, port: number): Promise<number> {
    return this.#listener.open(host, port, this.#cluster.security, (connection, role) =>
      this.#accept(connection, role),
    );
  }

  /** The table has changed, so clients hear of it, and deliveries to grains that have moved go back to their senders. */
  review(): void {
    this.#cluster.services.forwardedLanes.review();
    for (const session of this.#sessions.values()) if (session instanceof ClientSession) session.announce();
  }

  /** Clients go elsewhere at once. Peers stay until the end, since this silo's last turns may need them. */
  stopping(): void {
    for (const [connection, session] of this.#sessions) if (session instanceof ClientSession) connection.goAway();
    this.#cluster.services.forwardedLanes.review();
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

  #accept(connection: Connection, role: Role): void {
    const cluster = this.#cluster;
    const session = role === 'silo' ? new PeerSession(cluster) : new ClientSession(cluster, connection);
    this.#sessions.set(connection, session);
    void connection.closed.then(() => {
      this.#sessions.delete(connection);
      session.end();
    });
    connection.start((operation, payload, id, signal) => session.serve(operation, payload, signal, id));
    if (this.#seeingOff || (role === 'client' && (!cluster.begun || cluster.services.stopping.aborted)))
      connection.goAway();
  }
}
