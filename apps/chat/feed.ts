import { MillraceError, parseToken, type Stream, type StreamEvent, type Token } from 'millrace';
import type { ChatMessage } from './message.ts';
import { encode, type Peer } from './peer.ts';

const MAX_FRAME_MESSAGES = 50;

/** A message as it goes to sockets. */
interface Line {
  readonly token: Token;
  readonly json: string;
}

/** A socket that is reading the room by itself. */
interface Straggler {
  /** The last message that it has been sent. */
  token: Token;
  readonly stop: AbortController;
}

function linesOf(messages: ChatMessage[], events: StreamEvent[]): Line[] {
  return messages.map(({ id, user, text, mentions }, index) => {
    const { token, timestamp: time } = events[index] as StreamEvent;
    return { token, json: JSON.stringify({ token, time, id, user, text, mentions }) };
  });
}

function* inFrames(lines: readonly Line[]): Generator<[frame: Buffer, last: Token]> {
  for (let start = 0; start < lines.length; start += MAX_FRAME_MESSAGES) {
    const part = lines.slice(start, start + MAX_FRAME_MESSAGES);
    const frame = `{"type":"messages","messages":[${part.map(({ json }) => json).join(',')}]}`;
    yield [Buffer.from(frame), (part.at(-1) as Line).token];
  }
}

/**
 * Brings a room's messages to this process's sockets. They share one subscription, so a message is serialised once.
 * A socket that resumes from further back has a subscription of its own until it meets the shared one.
 */
export class Feed {
  readonly #stream: Stream<ChatMessage>;
  readonly #history: number;
  readonly #live = new Set<Peer>();
  readonly #stragglers = new Map<Peer, Straggler>();
  /** The latest messages, with none missing between them. It is only a cache of the log. */
  #recent: Line[] = [];

  constructor(stream: Stream<ChatMessage>, history: number) {
    this.#stream = stream;
    this.#history = history;
  }

  async open(signal: AbortSignal): Promise<void> {
    const nextBatch = (messages: ChatMessage[], events: StreamEvent[]) => this.#broadcast(linesOf(messages, events));
    await this.#stream.subscribe({ nextBatch }, { last: this.#history, signal });
  }

  /** Sends the peer all that follows `after`, or without a usable one the latest messages, and then the live feed. */
  async add(peer: Peer, after: string | undefined): Promise<void> {
    try {
      if (after === undefined) this.#goLive(peer, this.#recent);
      else await this.#resume(peer, parseToken(after));
    } catch (error) {
      // The socket has left, or has met the shared feed, before its own subscription was ready.
      if (peer.closed.aborted || this.#live.has(peer)) return;
      this.remove(peer);
      const code = error instanceof MillraceError ? error.code : undefined;
      if (code !== 'TOKEN_EXPIRED' && code !== 'INVALID_TOKEN') throw error;
      peer.send(encode({ type: 'reset', reason: code === 'TOKEN_EXPIRED' ? 'expired' : 'invalid' }));
      this.#goLive(peer, this.#recent);
    }
  }

  remove(peer: Peer): void {
    this.#live.delete(peer);
    this.#stragglers.get(peer)?.stop.abort();
    this.#stragglers.delete(peer);
  }

  async #resume(peer: Peer, after: Token): Promise<void> {
    const straggler = { token: after, stop: new AbortController() };
    if (this.#merge(peer, straggler)) return;
    this.#stragglers.set(peer, straggler);
    const { signal } = straggler.stop;
    const nextBatch = async (messages: ChatMessage[], events: StreamEvent[]): Promise<void> => {
      for (const [frame, last] of inFrames(linesOf(messages, events))) {
        if (signal.aborted) return;
        const sent = peer.sendAndWait(frame);
        straggler.token = last;
        this.#merge(peer, straggler);
        await sent;
      }
    };
    await this.#stream.subscribe({ nextBatch }, { after, signal });
  }

  /** Moves a straggler to the shared feed, if that still holds the last message which it was sent. */
  #merge(peer: Peer, { token }: Straggler): boolean {
    const index = this.#recent.findLastIndex((line) => line.token === token);
    if (index < 0) return false;
    this.remove(peer);
    this.#goLive(peer, this.#recent.slice(index + 1));
    return true;
  }

  #goLive(peer: Peer, missed: readonly Line[]): void {
    for (const [frame] of inFrames(missed)) peer.send(frame);
    this.#live.add(peer);
  }

  #broadcast(lines: readonly Line[]): void {
    for (const [frame] of inFrames(lines)) {
      for (const peer of this.#live) peer.send(frame);
    }
    this.#recent = this.#recent.concat(lines).slice(-this.#history);
    // A straggler may have been ahead of the shared subscription, which has now come up to it.
    for (const [peer, straggler] of this.#stragglers) this.#merge(peer, straggler);
  }
}
