import type { StreamId } from '../ports/log.ts';
import { type Awaitable, ignore } from '../waiting.ts';

/** Keeps a stream's publishes in the order of their calls when one of them has to wait before it can be queued. */
export class Sequencer {
  readonly #last = new Map<string, Promise<unknown>>();

  /** Nothing is waiting, so a publish may go straight ahead. */
  get idle(): boolean {
    return this.#last.size === 0;
  }

  /** Calls `send` once `ready` has resolved and all earlier senders on the stream have been called. */
  after<T, R>(stream: StreamId, ready: Awaitable<T>, send: (value: T) => Awaitable<R>): Promise<R> {
    const name = `${stream.namespace} ${stream.key}`;
    const waited = Promise.allSettled([ready, this.#last.get(name)]);
    // The result is boxed, so that the next sender waits for this one to be called and not for it to finish.
    const sent = waited.then(([outcome]) => {
      if (outcome.status === 'rejected') throw outcome.reason;
      return { result: send(outcome.value) };
    });
    const last: Promise<unknown> = sent
      .catch(ignore)
      .then(() => this.#last.get(name) === last && this.#last.delete(name));
    this.#last.set(name, last);
    return sent.then(({ result }) => result);
  }
}
