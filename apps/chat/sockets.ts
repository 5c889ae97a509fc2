import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { CLOSE, Connection } from './connection.ts';
import { isName, keyOf, NAME_RULE } from './message.ts';
import { encode } from './peer.ts';
import { type Context, Room } from './room.ts';

const PULSE = encode({ type: 'pulse' });
const GOODBYE_MS = 1000;

/** A process's sockets, and the rooms that they are in. */
export class Sockets {
  readonly #context: Context;
  readonly #server: WebSocketServer;
  readonly #rooms = new Map<string, Room>();
  readonly #silent = new WeakSet<WebSocket>();
  readonly #pinger: NodeJS.Timeout;

  constructor(context: Context) {
    this.#context = context;
    this.#server = new WebSocketServer({ noServer: true, maxPayload: context.limits.frameBytes });
    this.#pinger = setInterval(() => this.#ping(), context.limits.pingMs);
  }

  upgrade(request: IncomingMessage, stream: Duplex, head: Buffer, query: URLSearchParams): void {
    this.#server.handleUpgrade(request, stream, head, (socket) => {
      // A client's breach of the protocol closes its socket with a code that says why, and needs nothing more.
      socket.on('error', () => {});
      socket.on('pong', () => this.#silent.delete(socket));
      try {
        this.#admit(socket, query);
      } catch (error) {
        this.#context.onError(error);
        socket.close(CLOSE.tryLater, 'The server cannot reach its data.');
      }
    });
  }

  async close(): Promise<void> {
    clearInterval(this.#pinger);
    const closed = new Promise((resolve) => this.#server.close(resolve));
    for (const socket of this.#server.clients) socket.close(CLOSE.goingAway, 'The server is stopping.');
    const impatience = setTimeout(() => {
      for (const socket of this.#server.clients) socket.terminate();
    }, GOODBYE_MS);
    await closed;
    clearTimeout(impatience);
  }

  /** A page cannot read the status of a failed upgrade, so these refusals come as the reason of a close. */
  #admit(socket: WebSocket, query: URLSearchParams): void {
    const { limits } = this.#context;
    const [name, room] = [query.get('name') ?? '', query.get('room') ?? ''];
    const key = keyOf(room);
    if (!isName(name)) socket.close(CLOSE.refused, `A name ${NAME_RULE}.`);
    else if (!isName(room)) socket.close(CLOSE.refused, `A room ${NAME_RULE}.`);
    else if (this.#server.clients.size > limits.sockets) socket.close(CLOSE.tryLater, 'The server is full.');
    else if (this.#rooms.size >= limits.rooms && !this.#rooms.has(key)) {
      socket.close(CLOSE.tryLater, 'The server has too many rooms open.');
    } else new Connection(this.#context, socket, name, this.#room(key)).start(query.get('after') ?? undefined);
  }

  #room(key: string): Room {
    const room: Room =
      this.#rooms.get(key) ??
      new Room(this.#context, key, () => {
        if (this.#rooms.get(key) === room) this.#rooms.delete(key);
      });
    this.#rooms.set(key, room);
    return room;
  }

  #ping(): void {
    for (const socket of this.#server.clients) {
      if (this.#silent.has(socket)) socket.terminate();
      else if (socket.readyState === socket.OPEN) {
        this.#silent.add(socket);
        socket.ping();
        // A page cannot see pings, and needs something by which to tell a quiet room from a dead link.
        socket.send(PULSE, { binary: false });
      }
    }
  }
}
