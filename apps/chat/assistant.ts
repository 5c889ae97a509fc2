import { Grain } from 'millrace';
import { Responder } from './responder.ts';

export const MAX_KEPT_EXCHANGES = 20;
export const MAX_ANSWER_LENGTH = 16_000;
const MAX_REPLY_MS = 120_000;

/** `cut` is by a limit of length or time. A reply is `unfinished` while it runs, and for good if its silo dies. */
export type Ending = 'done' | 'stopped' | 'cut' | 'failed' | 'unfinished';

export interface Exchange {
  /** Counts a user's questions, from 1. */
  readonly number: number;
  readonly question: string;
  readonly answer: string;
  readonly ending: Ending;
}

/** Ends as soon as the signal aborts, even if the source takes no notice of it. */
async function* until<T>(signal: AbortSignal, source: AsyncIterable<T>): AsyncGenerator<T> {
  const items = source[Symbol.asyncIterator]();
  let release = (): void => {};
  signal.addEventListener('abort', () => release());
  try {
    while (!signal.aborted) {
      const step = await new Promise<IteratorResult<T> | undefined>((resolve, reject) => {
        release = () => resolve(undefined);
        items.next().then(resolve, reject);
      });
      if (step === undefined || step.done) return;
      yield step.value;
    }
  } finally {
    items.return?.().catch(() => {});
  }
}

/** One user's conversation with whatever function the silo was given. */
export class Assistant extends Grain {
  static readonly type = 'chat-assistant';
  /** Waiting for a reply's next piece must not hold up the user's other tabs, or time out before the reply does. */
  static readonly options = { reentrant: true, methods: { reply: { timeoutMs: 2 * MAX_REPLY_MS } } };

  readonly #state = this.state('conversation', () => ({ asked: 0, exchanges: [] as Exchange[] }));
  #replying: AbortController | undefined;

  async conversation(): Promise<readonly Exchange[]> {
    return this.#state.value.exchanges;
  }

  async forget(): Promise<void> {
    this.#replying?.abort('stopped');
    this.#state.set({ asked: this.#state.value.asked, exchanges: [] });
  }

  /**
   * Gives the reply's pieces and then, once it is stored, how it ended. A new question stops the reply before it:
   * were it refused instead, a reader that died in mid-reply would lock the user out.
   */
  async *reply(question: string, signal: AbortSignal): AsyncGenerator<string | { ending: Ending }> {
    const respond = this.runtime.service(Responder);
    this.#replying?.abort('stopped');
    const stop = new AbortController();
    this.#replying = stop;
    const earlier = this.#state.value.exchanges.map(({ question, answer }) => ({ question, answer }));
    const number = this.#begin(question);
    await this.commit();

    // The first reason to abort is the reply's ending.
    const deadline = setTimeout(() => stop.abort('cut'), MAX_REPLY_MS).unref();
    const onAbort = (): void => stop.abort('stopped');
    if (signal.aborted) onAbort();
    signal.addEventListener('abort', onAbort);
    // The function's own signal has the usual reason, an AbortError.
    const unwanted = new AbortController();
    stop.signal.addEventListener('abort', () => unwanted.abort());
    let answer = '';
    try {
      stop.signal.throwIfAborted();
      for await (const piece of until(stop.signal, respond({ user: this.key, question, earlier }, unwanted.signal))) {
        const kept = piece.substring(0, MAX_ANSWER_LENGTH - answer.length);
        if (kept.length < piece.length) stop.abort('cut');
        answer += kept;
        yield kept;
      }
      stop.abort('done');
    } catch (error) {
      // What a model's client throws may name keys and hosts, so it goes to the log and not to the user.
      if (!stop.signal.aborted) this.runtime.logger.warn({ error: String(error) }, 'The assistant could not reply.');
      stop.abort('failed');
    } finally {
      clearTimeout(deadline);
      stop.abort('stopped');
      this.#finish(number, answer.toWellFormed(), stop.signal.reason);
    }
    yield { ending: stop.signal.reason };
  }

  #begin(question: string): number {
    this.#state.update((state) => {
      state.exchanges.push({ number: ++state.asked, question, answer: '', ending: 'unfinished' });
      state.exchanges = state.exchanges.slice(-MAX_KEPT_EXCHANGES);
    });
    return this.#state.value.asked;
  }

  /** The answer is stored once, at its end: storing each piece would write the whole conversation for every word. */
  #finish(number: number, answer: string, ending: Ending): void {
    this.#state.update((state) => {
      state.exchanges = state.exchanges.map((each) => (each.number === number ? { ...each, answer, ending } : each));
    });
  }
}
