import { Grain, match } from 'millrace';
import { InboxChanges, Messages } from './streams.ts';

export const MAX_KEPT_MENTIONS = 50;
export const MAX_FOLLOWED_ROOMS = 200;

export interface Mention {
  /** Counts an inbox's mentions, from 1. */
  readonly number: number;
  readonly room: string;
  readonly user: string;
  readonly text: string;
  readonly time: number;
}

export interface InboxView {
  readonly unread: number;
  /** Newest first. */
  readonly mentions: readonly Mention[];
}

/** One user's mentions. They arrive whether or not the user is connected, and wake no other user's inbox. */
export class Inbox extends Grain {
  static readonly type = 'chat-inbox';

  readonly #inbox = this.state('inbox', () => ({ count: 0, read: 0, mentions: [] as Mention[] }));

  override onActivate(): void {
    this.observe(Messages, async ({ user, text }, { stream, timestamp }) => {
      this.#inbox.update((inbox) => {
        inbox.mentions.unshift({ number: ++inbox.count, room: stream.key, user, text, time: timestamp });
        inbox.mentions.splice(MAX_KEPT_MENTIONS);
      });
      await this.#announce();
    });
  }

  /** From now on, messages in `room` that mention this user come here. Following a room twice changes nothing. */
  async follow(room: string): Promise<void> {
    await this.stream(Messages, room).subscribe({ filter: match({ mentions: this.key }) });
    for (const oldest of this.runtime.subscriptions().slice(0, -MAX_FOLLOWED_ROOMS)) await oldest.unsubscribe();
  }

  async view(): Promise<InboxView> {
    const { count, read, mentions } = this.#inbox.value;
    return { unread: count - read, mentions };
  }

  /** Takes the number of the newest mention that the user saw, so that one which came meanwhile stays unread. */
  async markRead(through: number): Promise<void> {
    const { count, read } = this.#inbox.value;
    if (Math.min(through, count) <= read) return;
    this.#inbox.update((inbox) => {
      inbox.read = Math.min(through, count);
    });
    await this.#announce();
  }

  #announce(): Promise<void> {
    return this.stream(InboxChanges, this.key).next(null);
  }
}
