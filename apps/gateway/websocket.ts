import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { type WebSocket, WebSocketServer } from 'ws';
import type { Problem } from './problem.ts';
import type { FrameType, Link } from './reader.ts';

const ignore = (): void => {};

// A server may have several gateways, even from different copies of this package, so these are shared by name.
/** On a gateway's listener: says whether a request is for that gateway. */
const CLAIMS = Symbol.for('millrace.gateway.claims');
/** On a request that a gateway has taken: the bytes that followed it. */
const HEAD = Symbol.for('millrace.gateway.head');

type Claims = (request: IncomingMessage) => boolean;

/** Sends requests for a WebSocket through the router, so that they meet the same hooks and checks as any other. */
export class Upgrades {
  // Readers have nothing to say, and one that pings without reading must not make its pongs pile up.
  readonly #server = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload: 1024, autoPong: false });

  constructor(app: FastifyInstance) {
    const path = `${app.prefix.replace(/\/$/, '')}/streams/`;
    const claims: Claims = ({ method, url = '', headers }) =>
      method === 'GET' && url.startsWith(path) && headers.upgrade?.toLowerCase() === 'websocket';
    const listener = (request: IncomingMessage, socket: Socket, head: Buffer): void => {
      const all = app.server.listeners('upgrade').map((each): Claims | undefined => Reflect.get(each, CLAIMS));
      // The first gateway acts for all of them.
      if (all.find((each) => each !== undefined) !== claims) return;
      if (all.some((each) => each?.(request))) route(app, request, socket, head);
      else if (!all.includes(undefined)) decline(app, request, socket, head);
    };
    app.server.on('upgrade', Object.assign(listener, { [CLAIMS]: claims }));
  }

  has(request: IncomingMessage): boolean {
    return HEAD in request;
  }

  accept(reply: FastifyReply, accepted: (socket: WebSocket) => void): void {
    const { raw } = reply.request;
    reply.hijack();
    reply.raw.detachSocket(raw.socket);
    this.#server.handleUpgrade(raw, raw.socket, Reflect.get(raw, HEAD), accepted);
  }
}

function route(app: FastifyInstance, request: IncomingMessage, socket: Socket, head: Buffer): void {
  socket.on('error', ignore);
  Reflect.set(request, HEAD, head);
  const response = new ServerResponse(request);
  response.shouldKeepAlive = false;
  response.assignSocket(socket);
  response.on('finish', () => socket.destroySoon());
  app.routing(request, response);
}

/**
 * Once a server listens for upgrades, Node gives it every request that offers one, as Java's client does for HTTP/2.
 * Such a request is handed back without the offer.
 */
function decline({ server }: FastifyInstance, request: IncomingMessage, socket: Socket, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders } = request;
  let text = `${method} ${url} HTTP/${httpVersion}\r\n`;
  for (let index = 0; index < rawHeaders.length; index += 2)
    if (rawHeaders[index]?.toLowerCase() !== 'upgrade') text += `${rawHeaders[index]}: ${rawHeaders[index + 1]}\r\n`;
  socket.unshift(Buffer.concat([Buffer.from(`${text}\r\n`, 'latin1'), head]));
  server.emit(server instanceof TlsServer ? 'secureConnection' : 'connection', socket);
}

export class SocketLink implements Link {
  readonly #socket: WebSocket;
  readonly #stalledMs: () => number;
  /** When the oldest unanswered ping was sent, unless data has moved since. */
  #askedAt: number | undefined;

  constructor(socket: WebSocket, stalledMs: () => number) {
    this.#socket = socket;
    this.#stalledMs = stalledMs;
    // A breach of the protocol closes the socket with a code that says why, and needs nothing more.
    socket.on('error', ignore);
    socket.on('message', () => socket.close(1003, 'This socket only sends. Publish with POST.'));
    socket.on('ping', (data) => socket.bufferedAmount === 0 && socket.pong(data));
    socket.on('pong', () => {
      this.#askedAt = undefined;
    });
  }

  get waitingBytes(): number {
    return this.#socket.bufferedAmount;
  }

  send(type: FrameType, _id: string | undefined, json: string, flushed: () => void): void {
    // A position comes with each ping, so it says nothing about whether the other side is there.
    if (type !== 'position') this.#askedAt = undefined;
    this.#socket.send(json, flushed);
  }

  pulse(): void {
    this.#askedAt ??= performance.now();
    if (performance.now() - this.#askedAt > this.#stalledMs()) this.destroy();
    else this.#socket.ping();
  }

  /** A page cannot read the status of a failed upgrade, so even a subscription that is refused is told this way. */
  end(problem: Problem): void {
    this.#socket.send(JSON.stringify({ type: 'problem', problem }), ignore);
    this.#socket.close(4000 + problem.status, problem.code);
  }

  destroy(): void {
    this.#socket.terminate();
  }
}
