import { Allowance } from '../shared/allowance.ts';
import { Assistant, type Ending } from './assistant.ts';
import { keyOf, problemWithText } from './message.ts';
import { encode, type Peer } from './peer.ts';
import type { Context } from './room.ts';

const TOO_FAST = 'You are asking too fast. Try again in a moment.';

/** One socket's line to its user's assistant. */
export class AssistantLine {
  readonly #context: Context;
  readonly #peer: Peer;
  readonly #requests: Allowance;
  #reply: AbortController | undefined;

  constructor(context: Context, peer: Peer) {
    this.#context = context;
    this.#peer = peer;
    this.#requests = new Allowance(context.limits.questionsPerSecond, context.limits.questionBurst);
    peer.closed.addEventListener('abort', () => this.stop());
  }

  get #assistant() {
    return this.#context.host.grain(Assistant, keyOf(this.#peer.name));
  }

  async show(request: 'recall' | 'forget'): Promise<void> {
    if (!this.#requests.take()) return this.#peer.send(encode({ type: 'declined', request, reason: TOO_FAST }));
    if (request === 'forget') await this.#assistant.forget();
    this.#peer.send(encode({ type: 'conversation', exchanges: await this.#assistant.conversation() }));
  }

  /** Every question gets one last frame: `declined` or `replied`. */
  async ask(question: unknown): Promise<void> {
    const { replying, onError } = this.#context;
    const peer = this.#peer;
    const reason = problemWithText(question) ?? this.#obstacle();
    if (reason !== undefined) return peer.send(encode({ type: 'declined', request: 'ask', reason }));
    this.#reply = new AbortController();
    const { signal } = this.#reply;
    let ending: Ending = 'failed';
    replying.add(peer);
    try {
      for await (const item of this.#assistant.reply(question as string, signal)) {
        // The next piece is not asked for until this one has left, so a slow reader slows its reply.
        if (typeof item === 'string') await peer.sendAndWait(encode({ type: 'reply', text: item }));
        else ending = item.ending;
      }
    } catch (error) {
      if (signal.aborted) ending = 'stopped';
      else onError(error);
    }
    replying.delete(peer);
    peer.send(encode({ type: 'replied', ending }));
  }

  stop(): void {
    this.#reply?.abort();
  }

  #obstacle(): string | undefined {
    const { replying, limits } = this.#context;
    if (replying.has(this.#peer)) return 'Wait for the reply, or stop it.';
    if (replying.size >= limits.replies) return 'The assistant is busy. Try again in a moment.';
    return this.#requests.take() ? undefined : TOO_FAST;
  }
}
