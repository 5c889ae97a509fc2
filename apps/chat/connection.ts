import type { RawData, WebSocket } from 'ws';
import { Allowance } from '../shared/allowance.ts';
import { AssistantLine } from './assistant-line.ts';
import { Inbox } from './inbox.ts';
import { type ChatMessage, keyOf, messageFrom } from './message.ts';
import { encode, Peer } from './peer.ts';
import type { Context, Room } from './room.ts';
import { InboxChanges } from './streams.ts';

/** WebSocket close codes. After `refused`, the same request would be refused again. */
export const CLOSE = { goingAway: 1001, malformed: 1007, flooding: 1008, tryLater: 1013, refused: 4400 };

const RETRY_MS = 1000;
const MAX_ECHOED_ID = 64;

function parse(data: RawData): Record<string, unknown> | undefined {
  try {
    return Object(JSON.parse(data.toString()));
  } catch {
    return undefined;
  }
}

/** One user's socket in one room: what it may say, and how fast. */
export class Connection {
  readonly #context: Context;
  readonly #socket: WebSocket;
  readonly #peer: Peer;
  readonly #room: Room;
  #assistantLine: AssistantLine | undefined;
  readonly #frames: Allowance;
  readonly #messages: Allowance;
  /** Keeps the socket's messages in order while one of them waits for inboxes. */
  #turn: Promise<unknown> = Promise.resolve();
  #unacknowledged = 0;

  constructor(context: Context, socket: WebSocket, name: string, room: Room) {
    const { limits } = context;
    this.#context = context;
    this.#socket = socket;
    this.#peer = new Peer(socket, name, limits.unreadBytes);
    this.#room = room;
    this.#frames = new Allowance(limits.framesPerSecond, limits.frameBurst);
    this.#messages = new Allowance(limits.messagesPerSecond, limits.messageBurst);
  }

  start(after: string | undefined): void {
    const peer = this.#peer;
    this.#socket.on('message', (data, isBinary) => {
      if (this.#admit()) this.#receive(isBinary ? undefined : parse(data));
    });
    this.#socket.on('ping', () => this.#admit()).on('pong', () => this.#admit());
    peer.send(encode({ type: 'joined', room: this.#room.key, name: peer.name }));
    this.#room.join(peer, after).catch(this.#fail);
    this.#watchInbox().catch(this.#fail);
  }

  get #inbox() {
    return this.#context.host.grain(Inbox, keyOf(this.#peer.name));
  }

  get #assistant(): AssistantLine {
    this.#assistantLine ??= new AssistantLine(this.#context, this.#peer);
    return this.#assistantLine;
  }

  async #watchInbox(): Promise<void> {
    const peer = this.#peer;
    let isQueued = false;
    let showing = Promise.resolve();
    // A burst of mentions needs only one more look at the inbox, however many changes it announces.
    const show = (): void => {
      if (isQueued) return;
      isQueued = true;
      showing = showing
        .then(async () => {
          isQueued = false;
          await peer.sendAndWait(encode({ type: 'inbox', ...(await this.#inbox.view()) }));
        })
        .catch(this.#fail);
    };
    await this.#context.host.stream(InboxChanges, keyOf(peer.name)).subscribe(show, { signal: peer.closed });
    show();
  }

  #admit(): boolean {
    if (this.#socket.readyState !== this.#socket.OPEN) return false;
    if (this.#frames.take()) return true;
    this.#socket.close(CLOSE.flooding, 'Too many frames.');
    return false;
  }

  #receive(frame: Record<string, unknown> | undefined): void {
    if (frame?.type === 'say') this.#say(frame.id, frame.text);
    else if (frame?.type === 'typing') this.#room.presence.setTyping(this.#peer, frame.active !== false);
    else if (frame?.type === 'ask') void this.#assistant.ask(frame.text);
    else if (frame?.type === 'stop') this.#assistant.stop();
    else if (frame?.type === 'recall' || frame?.type === 'forget') this.#assistant.show(frame.type).catch(this.#fail);
    else if (frame?.type === 'read' && Number.isSafeInteger(frame.through)) {
      this.#inbox.markRead(frame.through as number).catch(this.#fail);
    } else
      this.#socket.close(
        CLOSE.malformed,
        'A frame must be JSON text: a say, typing, read, ask, stop, recall or forget.',
      );
  }

  #say(id: unknown, text: unknown): void {
    const message = messageFrom(this.#peer.name, id, text);
    if (typeof message === 'string') {
      const echoed = typeof id === 'string' && id.length <= MAX_ECHOED_ID ? id : undefined;
      this.#peer.send(encode({ type: 'refused', id: echoed, reason: message }));
    } else if (this.#unacknowledged >= this.#context.limits.unacknowledged || !this.#messages.take()) {
      this.#putOff(message, 'You are sending messages too fast.');
    } else {
      this.#room.presence.setTyping(this.#peer, false);
      void this.#publish(message);
    }
  }

  async #publish(message: ChatMessage): Promise<void> {
    const ready = this.#turn.then(() => this.#room.alertInboxes(message));
    this.#turn = ready.catch(() => {});
    this.#unacknowledged++;
    try {
      await ready;
      await this.#room.publish(message);
      this.#peer.send(encode({ type: 'ack', id: message.id }));
    } catch (error) {
      this.#context.onError(error);
      this.#putOff(message, 'The server could not store the message.');
    }
    this.#unacknowledged--;
  }

  #putOff({ id }: ChatMessage, reason: string): void {
    this.#peer.send(encode({ type: 'refused', id, reason, retryMs: RETRY_MS }));
  }

  readonly #fail = (error: unknown): void => {
    if (this.#peer.closed.aborted) return;
    this.#context.onError(error);
    this.#socket.close(CLOSE.tryLater, 'The server cannot reach its data.');
  };
}
