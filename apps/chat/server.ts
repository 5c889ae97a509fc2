import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { MillraceError } from 'millrace';
import { Allowance } from '../shared/allowance.ts';
import { gate } from '../shared/gate.ts';
import { type PageFile, readPageFiles, SECURITY_HEADERS } from '../shared/page-files.ts';
import { printable } from '../shared/terminal.ts';
import { DEFAULT_LIMITS, type Limits } from './limits.ts';
import { Sockets } from './sockets.ts';
import type { ChatHost } from './streams.ts';

export interface ChatOptions {
  /** Any free port by default. */
  readonly port?: number | undefined;
  /** `127.0.0.1` by default. */
  readonly host?: string | undefined;
  /** Other origins under which the page is reached, such as a proxy's `https://chat.example.com`. */
  readonly origins?: readonly string[] | undefined;
  readonly limits?: Partial<Limits> | undefined;
  /** Rejects when the silo cannot serve, which `/health` then says. */
  readonly checkHealth?: (() => Promise<unknown>) | undefined;
  /** Hears what the silo could not do. By default it goes to standard error. */
  readonly onError?: ((error: unknown) => void) | undefined;
}

export interface ChatServer {
  readonly url: string;
  readonly port: number;
  /** Closes the sockets and the port, and leaves the silo running. */
  close(): Promise<void>;
}

/** Connections beyond the limit of sockets, for loading the page and for being told that the server is full. */
const SPARE_CONNECTIONS = 1000;

function errorLog(): (error: unknown) => void {
  const lines = new Allowance(1, 10);
  return (error) => {
    if (lines.take()) console.error(`chat: ${printable(error instanceof Error ? error.message : String(error))}`);
  };
}

function target({ url = '' }: IncomingMessage): [path: string, query: string] {
  const mark = url.indexOf('?');
  return mark < 0 ? [url, ''] : [url.slice(0, mark), url.slice(mark + 1)];
}

const plain = (text: string): PageFile => ({ type: 'text/plain; charset=utf-8', body: Buffer.from(`${text}\n`) });

function respond(response: ServerResponse, status: number, { type, body }: PageFile): void {
  response.writeHead(status, { ...SECURITY_HEADERS, 'content-type': type, 'content-length': body.length }).end(body);
}

/** Requests that come during a check share it, so that asking often cannot load the store. */
function healthPage(check: ChatOptions['checkHealth'], onError: (error: unknown) => void) {
  let checking: Promise<boolean> | undefined;
  const isHealthy = async (): Promise<boolean> => {
    try {
      await check?.();
      return true;
    } catch (error) {
      onError(error);
      return false;
    }
  };
  return async (response: ServerResponse): Promise<void> => {
    checking ??= isHealthy().finally(() => {
      checking = undefined;
    });
    if (await checking) respond(response, 200, plain('The server is well.'));
    else respond(response, 503, plain('The server cannot reach its data.'));
  };
}

function refuseUpgrade(stream: Duplex, status: number, reason: string): void {
  const head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\nContent-Type: text/plain`;
  stream.on('error', () => {}).end(`${head}\r\n\r\n${reason}\n`, () => stream.destroy());
}

/** Serves the chat's page and sockets from a silo that was started with `chatSiloOptions()`. Several may share one. */
export async function startChat(silo: ChatHost, options: ChatOptions = {}): Promise<ChatServer> {
  const { port = 0, host = '127.0.0.1', origins = [], onError = errorLog() } = options;
  const limits = { ...DEFAULT_LIMITS, ...options.limits };
  const refusal = gate([host], origins, { host: '--origin', origin: '--origin' });
  const files = await readPageFiles('chat');
  const health = healthPage(options.checkHealth, onError);

  const server = createServer((request, response) => {
    const refused = refusal(request.headers);
    const [path] = target(request);
    const file = path.startsWith('/') ? files.get(path.slice(1)) : undefined;
    if (refused !== undefined) respond(response, 403, plain(refused));
    else if (path === '/health') void health(response);
    else if (file === undefined) respond(response, 404, plain('There is no such page.'));
    else if (request.method === 'GET' || request.method === 'HEAD') respond(response, 200, file);
    else respond(response.setHeader('allow', 'GET, HEAD'), 405, plain('Only GET and HEAD are allowed.'));
  });
  server.maxConnections = limits.sockets + SPARE_CONNECTIONS;
  // After a restart every client comes back at once.
  await once(server.listen({ port, host, backlog: 4096 }), 'listening').catch((cause: Error) => {
    throw new MillraceError('INVALID_OPTION', `The chat cannot listen on that host and port: ${cause.message}.`, {
      cause,
    });
  });

  const sockets = new Sockets({ host: silo, limits, onError, replying: new Set() });
  server.on('error', onError).on('upgrade', (request, stream, head) => {
    const refused = refusal(request.headers);
    const [path, query] = target(request);
    if (refused !== undefined) refuseUpgrade(stream, 403, refused);
    else if (path !== '/socket') refuseUpgrade(stream, 404, 'The socket is at /socket.');
    else sockets.upgrade(request, stream, head, new URLSearchParams(query));
  });

  const address = server.address() as AddressInfo;
  const shown = ['0.0.0.0', '::'].includes(address.address) ? 'localhost' : host.includes(':') ? `[${host}]` : host;
  return {
    url: `http://${shown}:${address.port}`,
    port: address.port,
    async close() {
      const closed = new Promise((resolve) => server.close(resolve));
      await sockets.close();
      server.closeAllConnections();
      await closed;
    },
  };
}
