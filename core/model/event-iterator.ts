import type { Subscription } from '../delivery/outside-subscription.ts';
import { hasCode } from '../errors.ts';
import type { StreamEvent } from '../log/envelope.ts';
import type { Definition } from '../schemas/definition.ts';
import type { SubscribeOptions } from '../subscriptions/subscription.ts';
import { Condition, ignore } from '../waiting.ts';
import { Observation } from './observer.ts';
import { closeSoon, type Listen } from './reactive.ts';

/** What `events()` yields. */
export interface StreamItem<T> extends StreamEvent {
  readonly item: T;
}

/** How far an unnamed iterator reads ahead of its loop, which lets a simple stream's producer go on meanwhile. */
const READ_AHEAD = 256;

/** An async iterator over a subscription. */
export class EventIterator<T> implements AsyncIterableIterator<StreamItem<T>> {
  readonly #opening: Promise<Subscription>;
  readonly #queue: StreamItem<T>[] = [];
  readonly #changed = new Condition();
  /** A stored position passes an event only when the loop comes back for more, so a named iterator reads no further. */
  readonly #readAhead: number;
  /** How many events were queued, handed out, and finished with. */
  #queued = 0;
  #handedOut = 0;
  #finished = 0;
  #ending: { error?: unknown } | undefined;

  constructor(definition: Definition, listen: Listen, options: SubscribeOptions) {
    this.#readAhead = options?.name === undefined ? READ_AHEAD : 0;
    const observation = new Observation(definition, {
      next: (item: T, event) => this.#push({ item, ...event }),
      error: (error) => this.#mark({ error }),
      complete: () => this.#mark({}),
    });
    const onEnd = (reason: unknown): void => this.#end(hasCode(reason, 'SILO_STOPPED') ? {} : { error: reason });
    this.#opening = listen({ observation, onEnd, endsOnLoss: true, exclusive: true, pulled: true }, options);
    this.#opening.catch((error: unknown) => this.#end({ error }));
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<StreamItem<T>>> {
    this.#finished = this.#handedOut;
    this.#changed.notifyAll();
    while (this.#queue.length === 0 && this.#ending === undefined) await this.#changed.wait();
    const value = this.#queue.shift();
    if (value !== undefined) {
      this.#handedOut++;
      return { done: false, value };
    }
    const ending = this.#ending ?? {};
    const result = await this.return();
    if ('error' in ending) throw ending.error;
    return result;
  }

  async return(): Promise<IteratorResult<StreamItem<T>>> {
    this.#queue.length = 0;
    this.#ending = {};
    this.#changed.notifyAll();
    await closeSoon(this.#opening);
    return { done: true, value: undefined };
  }

  async #push(value: StreamItem<T>): Promise<void> {
    if (this.#ending !== undefined) return this.#refuse();
    this.#queue.push(value);
    this.#queued++;
    this.#changed.notifyAll();
    while (this.#queued - this.#finished > this.#readAhead) await this.#changed.wait();
  }

  #mark(ending: { error?: unknown }): Promise<void> | undefined {
    if (this.#ending !== undefined) return this.#refuse();
    this.#end(ending);
    void closeSoon(this.#opening);
    return undefined;
  }

  /** What arrives after the end must not count as handled, so it is never answered. */
  #refuse(): Promise<void> {
    return new Promise(ignore);
  }

  #end(ending: { error?: unknown }): void {
    this.#ending ??= ending;
    this.#changed.notifyAll();
  }
}
