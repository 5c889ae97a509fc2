import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { type WebSocket, WebSocketServer } from 'ws';
import type { Problem } from './problem.ts';
import type { FrameType, Link } from './reader.ts';

const ignore = (): void => {};

/** Sends requests for a WebSocket through the router, so that they meet the same hooks and checks as any other. */
export class Upgrades {
  readonly #heads = new WeakMap<IncomingMessage, Buffer>();
  // Readers have nothing to say, and one that pings without reading must not make its pongs pile up.
  readonly #server = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload: 1024, autoPong: false });

  constructor(app: FastifyInstance) {
    const path = `${app.prefix.replace(/\/$/, '')}/streams/`;
    app.server.on('upgrade', (request: IncomingMessage, socket: Socket, head: Buffer) => {
      const { method, url = '', headers } = request;
      if (method === 'GET' && url.startsWith(path) && headers.upgrade?.toLowerCase() === 'websocket') {
        socket.on('error', ignore);
        this.#heads.set(request, head);
        const response = new ServerResponse(request);
        response.shouldKeepAlive = false;
        response.assignSocket(socket);
        response.on('finish', () => socket.destroySoon());
        app.routing(request, response);
      } else if (app.server.listenerCount('upgrade') === 1) decline(app, request, socket, head);
    });
  }

  has(request: IncomingMessage): boolean {
    return this.#heads.has(request);
  }

  accept(reply: FastifyReply, accepted: (socket: WebSocket) => void): void {
    const { raw } = reply.request;
    reply.hijack();
    reply.raw.detachSocket(raw.socket);
    this.#server.handleUpgrade(raw, raw.socket, this.#heads.get(raw) as Buffer, accepted);
  }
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

  send(_type: FrameType, _id: string | undefined, json: string, flushed: () => void): void {
    this.#askedAt = undefined;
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
