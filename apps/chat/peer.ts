import type { WebSocket } from 'ws';
import { HEAP_BYTES } from '../shared/memory.ts';
import type { Ending, Exchange } from './assistant.ts';
import type { InboxView } from './inbox.ts';

/** What a server says, apart from batches of messages. docs/chat.md describes the protocol. */
export type ServerFrame =
  | { type: 'joined'; room: string; name: string }
  | { type: 'reset'; reason: 'expired' | 'invalid' }
  | { type: 'ack'; id: string }
  | { type: 'refused'; id: string | undefined; reason: string; retryMs?: number }
  | { type: 'presence'; count: number; users: string[]; typingCount: number; typing: string[] }
  | ({ type: 'inbox' } & InboxView)
  | { type: 'conversation'; exchanges: readonly Exchange[] }
  | { type: 'reply'; text: string }
  | { type: 'replied'; ending: Ending }
  | { type: 'declined'; request: 'ask' | 'recall' | 'forget'; reason: string }
  | { type: 'pulse' };

/** Bytes can go to any number of sockets, where text would be encoded again for each. */
export const encode = (frame: ServerFrame): Buffer => Buffer.from(JSON.stringify(frame));

const AS_TEXT = { binary: false };

/** Sockets share a frame's bytes, but each has about 512 of its own on the heap for as long as the frame waits. */
const MAX_WAITING_FRAMES = HEAP_BYTES / 8 / 512;
/** A socket with no more than this many waiting is not to blame when the process has too many. */
const FEW_FRAMES = 16;
let waitingFrames = 0;

/** The sending side of one socket. Nothing here waits for it unless asked to, so it cannot delay the others. */
export class Peer {
  readonly name: string;
  readonly #socket: WebSocket;
  readonly #unreadBytes: number;
  readonly #closed = new AbortController();
  #waitingFrames = 0;

  constructor(socket: WebSocket, name: string, unreadBytes: number) {
    this.name = name;
    this.#socket = socket;
    this.#unreadBytes = unreadBytes;
    socket.once('close', () => this.#closed.abort());
  }

  get closed(): AbortSignal {
    return this.#closed.signal;
  }

  send(frame: Buffer): void {
    const socket = this.#socket;
    if (socket.readyState !== socket.OPEN) return;
    const { bufferedAmount } = socket;
    const isCrowding = waitingFrames > MAX_WAITING_FRAMES && this.#waitingFrames > FEW_FRAMES;
    // A closing handshake would wait behind all that is unread. The client loses nothing: it resumes from its token.
    if (bufferedAmount > this.#unreadBytes || isCrowding) socket.terminate();
    else if (bufferedAmount === 0) socket.send(frame, AS_TEXT);
    else {
      this.#countWaiting(1);
      socket.send(frame, AS_TEXT, () => this.#countWaiting(-1));
    }
  }

  /** Resolves once the frame has left this process, or the socket has closed. */
  sendAndWait(frame: Buffer): Promise<void> {
    return new Promise((resolve) => this.#socket.send(frame, AS_TEXT, () => resolve()));
  }

  #countWaiting(change: number): void {
    this.#waitingFrames += change;
    waitingFrames += change;
  }
}
