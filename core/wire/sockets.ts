import { once } from 'node:events';
import {
  type AddressInfo,
  connect,
  createServer,
  isIP,
  type Server,
  type Socket,
  type TcpNetConnectOpts,
} from 'node:net';
import { MillraceError, messageOf } from '../errors.ts';
import { flag, type Rule, rule, shape, text } from '../options.ts';
import { ignore } from '../waiting.ts';
import { Connection } from './connection.ts';
import { type Credentials, Handshake, type Role } from './handshake.ts';

const HANDSHAKE_TIMEOUT_MS = 5000;
const MAX_CONNECTIONS = 20_000;

/** Certificates and keys, in PEM. */
export interface TlsOptions {
  /** A silo needs both. A client needs them only for mutual TLS. */
  readonly cert?: string | Buffer | undefined;
  readonly key?: string | Buffer | undefined;
  /** The authorities to trust, instead of the system's. */
  readonly ca?: string | Buffer | undefined;
  /** The name that silos' certificates bear, if it is not the host that is dialled. */
  readonly servername?: string | undefined;
  /** A silo accepts only peers and clients whose certificate `ca` has signed. */
  readonly mutual?: boolean | undefined;
}

export interface Security extends Credentials {
  readonly tls: TlsOptions | undefined;
}

const pem = rule('PEM text or a Buffer', (value) => typeof value === 'string' || Buffer.isBuffer(value));
export const tlsRules = { cert: pem, key: pem, ca: pem, servername: text };
export const siloTls: Rule = shape({ ...tlsRules, mutual: flag }, ['cert', 'key']);

const ADDRESS = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i;
export const addressRule: Rule = rule("an address such as 'host:port'", (value) => {
  const port = Number(typeof value === 'string' && ADDRESS.exec(value)?.[3]);
  return port > 0 && port < 65_536;
});

export const joinAddress = (host: string, port: number): string =>
  isIP(host) === 6 ? `[${host}]:${port}` : `${host}:${port}`;

export const isLoopback = (host: string): boolean =>
  host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));

/** Runs a handshake within its time, and leaves no socket open if it fails. */
async function shake<T>(
  socket: Socket,
  step: (handshake: Handshake) => Promise<T>,
  listening: boolean,
): Promise<[Connection, T]> {
  socket.setNoDelay(true).on('error', ignore);
  const timer = setTimeout(
    () => socket.destroy(new Error(`no answer within ${HANDSHAKE_TIMEOUT_MS} ms`)),
    HANDSHAKE_TIMEOUT_MS,
  );
  const handshake = new Handshake(socket);
  try {
    const result = await step(handshake);
    return [new Connection(socket, handshake.reader, listening), result];
  } catch (error) {
    socket.destroySoon();
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

async function connectWithTls(target: TcpNetConnectOpts, { cert, key, ca, servername }: TlsOptions): Promise<Socket> {
  const tls = await import('node:tls');
  try {
    return tls.connect({ host: target.host, port: target.port, cert, key, ca, servername });
  } catch (cause) {
    throw new MillraceError('CONNECTION_REFUSED', `The tls option cannot be used: ${messageOf(cause)}`, { cause });
  }
}

/** Rejects with `CONNECTION_REFUSED` if trying again cannot help, and otherwise with `SILO_UNAVAILABLE`. */
export async function dial(address: string, security: Security, role: Role, signal: AbortSignal): Promise<Connection> {
  const [, ipv6, name, port] = ADDRESS.exec(address) ?? [];
  const target = { host: ipv6 ?? name, port: Number(port) };
  const socket = security.tls === undefined ? connect(target) : await connectWithTls(target, security.tls);
  const abort = (): void => void socket.destroy();
  signal.addEventListener('abort', abort);
  if (signal.aborted) abort();
  try {
    return (await shake(socket, (handshake) => handshake.dial(security, role), false))[0];
  } catch (cause) {
    const hopeless =
      (cause as MillraceError).code !== 'SILO_UNAVAILABLE' ||
      /CERT|SSL|TLS|SIGNATURE/.test(String(Reflect.get(socket.errored ?? {}, 'code')));
    const reason = messageOf(cause).replace(/^[A-Z_]+: /, '');
    throw new MillraceError(hopeless ? 'CONNECTION_REFUSED' : 'SILO_UNAVAILABLE', `${address}: ${reason}`, { cause });
  } finally {
    signal.removeEventListener('abort', abort);
  }
}

/** Accepts connections, and hands on those that pass the handshake. A bad one costs only itself. */
export class Listener {
  readonly #sockets = new Set<Socket>();
  #server: Server | undefined;

  /** Resolves with the port. */
  async open(
    host: string,
    port: number,
    security: Security,
    accept: (connection: Connection, role: Role) => void,
  ): Promise<number> {
    const greet = (socket: Socket): void => {
      shake(socket, (handshake) => handshake.accept(security), true).then((accepted) => accept(...accepted), ignore);
    };
    const { cert, key, ca, mutual } = security.tls ?? {};
    try {
      const server =
        security.tls === undefined
          ? createServer(greet)
          : (await import('node:tls')).createServer(
              { cert, key, ca, requestCert: mutual, handshakeTimeout: HANDSHAKE_TIMEOUT_MS },
              greet,
            );
      this.#server = server;
      server.maxConnections = MAX_CONNECTIONS;
      server.on('tlsClientError', (_error, socket: Socket) => socket.destroy());
      server.on('connection', (socket: Socket) => {
        this.#sockets.add(socket.on('close', () => this.#sockets.delete(socket)));
      });
      await once(server.listen(port, host), 'listening');
      return (server.on('error', ignore).address() as AddressInfo).port;
    } catch (cause) {
      throw new MillraceError(
        'INVALID_OPTION',
        `The silo cannot listen on ${joinAddress(host, port)}: ${messageOf(cause)}`,
        { cause },
      );
    }
  }

  /** Accepts no more. Those that are open stay so. */
  stop(): void {
    this.#server?.close();
  }

  close(): void {
    this.stop();
    for (const socket of this.#sockets) socket.destroy();
  }
}
