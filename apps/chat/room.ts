import { Feed } from './feed.ts';
import { Inbox } from './inbox.ts';
import type { Limits } from './limits.ts';
import { type ChatMessage, keyOf } from './message.ts';
import type { Peer } from './peer.ts';
import { Presence } from './presence.ts';
import { type ChatHost, Messages, PresenceReports } from './streams.ts';

/** What all of a server's parts share. */
export interface Context {
  readonly host: ChatHost;
  readonly limits: Limits;
  readonly onError: (error: unknown) => void;
  /** The sockets to which an assistant is replying. */
  readonly replying: Set<Peer>;
}

/** This process's part of a room. It lasts while the room has a socket here, and holds nothing that the log lacks. */
export class Room {
  readonly key: string;
  readonly presence: Presence;
  readonly #host: ChatHost;
  readonly #feed: Feed;
  readonly #peers = new Set<Peer>();
  readonly #closed = new AbortController();
  readonly #opened: Promise<unknown>;
  readonly #onGone: () => void;

  /** `onGone` hears that the room is of no use to any later socket. */
  constructor({ host, limits, onError }: Context, key: string, onGone: () => void) {
    this.key = key;
    this.#host = host;
    this.#onGone = onGone;
    this.#feed = new Feed(host.stream(Messages, key), limits.history);
    this.presence = new Presence(host.stream(PresenceReports, key), limits, onError);
    this.#opened = Promise.all([this.#feed.open(this.#closed.signal), this.presence.open(this.#closed.signal)]);
    this.#opened.catch(onGone);
  }

  /** The peer stays until its socket closes. */
  async join(peer: Peer, after: string | undefined): Promise<void> {
    this.#peers.add(peer);
    peer.closed.addEventListener('abort', () => this.#leave(peer));
    await this.#opened;
    if (peer.closed.aborted) return;
    this.presence.add(peer);
    await this.#feed.add(peer, after);
  }

  /** Has the inbox of each user whom the message mentions follow this room. It must finish before `publish`. */
  async alertInboxes({ mentions }: ChatMessage): Promise<void> {
    await Promise.all(mentions.map((user) => this.#host.grain(Inbox, user).follow(this.key)));
  }

  /** The log drops a resend by its id, whichever process took the first copy. */
  async publish(message: ChatMessage): Promise<void> {
    await this.#host.stream(Messages, this.key).next(message, { id: `${keyOf(message.user)} ${message.id}` });
  }

  #leave(peer: Peer): void {
    this.#feed.remove(peer);
    this.presence.remove(peer);
    this.#peers.delete(peer);
    if (this.#peers.size > 0) return;
    this.#closed.abort();
    this.presence.close();
    this.#onGone();
  }
}
