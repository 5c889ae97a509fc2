import { STATUS_CODES } from 'node:http';
import { type AddressInfo, isIP, isIPv6, type Socket } from 'node:net';
import Fastify, { type FastifyInstance, type FastifyReply } from 'fastify';
import { MillraceError } from 'millrace';
import { isLoopback } from '../shared/gate.ts';
import { HEAP_BYTES } from '../shared/memory.ts';
import { demand, demandFields } from './checks.ts';
import { Context } from './context.ts';
import type { GatewayLimits } from './limits.ts';
import { type Backend, type GatewayOptions, SHARED_OPTIONS } from './options.ts';
import { mount } from './plugin.ts';
import { badRequest, Problem, problemOf, sendProblem } from './problem.ts';

/** A gateway that is listening. */
export interface Gateway extends AsyncDisposable {
  /** Such as `http://127.0.0.1:8080`, with no slash at the end. */
  readonly url: string;
  /** The one that it took, if it was given 0. */
  readonly port: number;
  /** Replaces the limits while it runs, so one that is left out returns to its default. If it throws, none changes. */
  setLimits(limits: GatewayLimits): void;
  /** Disconnects the readers, and gives other requests five seconds to finish. The silo goes on. */
  close(): Promise<void>;
}

const CLOSE_MS = 5000;
const IDLE_CHECK_MS = 20;
const REQUEST_MS = 300_000;
/** Room for the longest key with every character percent-encoded. */
const HEADER_BYTES = 64 * 2 ** 10;
/** Each may hold a request's headers, before anything has judged it. */
const MAX_CONNECTIONS = Math.floor(HEAP_BYTES / (1.5 * HEADER_BYTES));

/** Serves the listed streams and grain methods of a silo or a client over HTTP. */
export async function startGateway(silo: Backend, options: GatewayOptions = {}): Promise<Gateway> {
  demandFields(options, 'gateway options', ['host', 'port', ...SHARED_OPTIONS]);
  const { host = '127.0.0.1', port = 8080, hosts = [] } = options;
  demand(typeof host === 'string' && (isIP(host) || /^[\w.-]+$/.test(host)), 'host', 'an IP address or a host name');
  demand(Number.isInteger(port) && port >= 0 && port <= 65_535, 'port', 'an integer from 0 to 65535');
  demand(Array.isArray(hosts), 'hosts', 'an array of host names');
  const context = new Context(silo, { ...options, hosts: isIP(host) ? hosts : [...hosts, host] });
  if (context.guard.isOpen && !isLoopback(host)) {
    const message = `On ${host}, anyone who can reach the gateway could use it. Give it tokens or an authorize hook.`;
    throw new MillraceError('INVALID_OPTION', message);
  }

  const app = Fastify({
    http: { maxHeaderSize: HEADER_BYTES },
    routerOptions: { maxParamLength: HEADER_BYTES },
    requestTimeout: REQUEST_MS,
    // Its own refusal is not problem+json, and a request that has already arrived may as well be served.
    return503OnClosing: false,
    frameworkErrors: (error, _request, reply) => void sendProblem(reply as FastifyReply, problemOf(error)),
    clientErrorHandler: refuseUnparsed,
  });
  app.server.maxConnections = MAX_CONNECTIONS;
  app.setNotFoundHandler((_request, reply) =>
    sendProblem(reply, new Problem(404, 'NOT_FOUND', 'There is no such route. GET /openapi.json lists them.')),
  );
  try {
    await mount(app, context, options.extend);
    await app.ready();
    await app.listen({ host, port }).catch((cause: NodeJS.ErrnoException) => {
      const [code, why] =
        cause.code === 'EADDRINUSE'
          ? (['ALREADY_RUNNING', 'it is in use. Choose another port'] as const)
          : (['INVALID_OPTION', cause.message] as const);
      throw new MillraceError(code, `The gateway cannot listen on port ${port} of ${host}: ${why}.`, { cause });
    });
  } catch (error) {
    await app.close().catch(() => {});
    throw error;
  }

  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => {
    closing ??= shutDown(app);
    return closing;
  };
  const bound = (app.server.address() as AddressInfo).port;
  const name = host === '0.0.0.0' || host === '::' ? '127.0.0.1' : isIPv6(host) ? `[${host}]` : host;
  return {
    url: `http://${name}:${bound}`,
    port: bound,
    setLimits: (limits) => context.setLimits(limits),
    close,
    [Symbol.asyncDispose]: close,
  };
}

/** For what Node turns away before it is a request. */
function refuseUnparsed({ code }: { code: string }, socket: Socket): void {
  let problem = badRequest('The request is not well-formed HTTP.');
  if (code === 'HPE_HEADER_OVERFLOW')
    problem = new Problem(431, 'TOO_LARGE', `A request's URL and headers may have ${HEADER_BYTES} bytes.`);
  else if (code === 'ERR_HTTP_REQUEST_TIMEOUT') problem = new Problem(408, 'TIMEOUT', 'The request came too slowly.');
  const body = JSON.stringify(problem);
  const head = `HTTP/1.1 ${problem.status} ${STATUS_CODES[problem.status]}\r\nConnection: close`;
  if (socket.writable)
    socket.write(`${head}\r\nContent-Type: application/problem+json\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
  socket.destroy();
}

async function shutDown(app: FastifyInstance): Promise<void> {
  // A connection whose request finishes after this has begun would otherwise be kept alive.
  const sweep = setInterval(() => app.server.closeIdleConnections(), IDLE_CHECK_MS);
  const impatience = setTimeout(() => app.server.closeAllConnections(), CLOSE_MS);
  try {
    await app.close();
  } finally {
    clearInterval(sweep);
    clearTimeout(impatience);
  }
}
