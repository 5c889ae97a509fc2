import { LRUCache } from 'lru-cache';

const ENTRY_BYTES = 256;

type Answers = LRUCache<string, { readonly answer: Promise<string> }>;

/** Answers by their request, the least recently used of which go first. Requests that overlap share one call. */
export class ResponseCache {
  readonly #maxBytes: () => number;
  #current: Answers | undefined;

  constructor(maxBytes: () => number) {
    this.#maxBytes = maxBytes;
  }

  get(key: string): Promise<string> | undefined {
    return this.#answers.get(key)?.answer;
  }

  /** A failure is not kept. The time counts from when the call began, so that no answer is older than was allowed. */
  set(key: string, answer: Promise<string>, lifeMs: number): void {
    const answers = this.#answers;
    const pending = { answer };
    answers.set(key, pending, { ttl: lifeMs, size: ENTRY_BYTES });
    const isCurrent = (): boolean => answers.peek(key) === pending;
    answer.then(
      (text) =>
        isCurrent() && answers.set(key, { answer }, { size: ENTRY_BYTES + Buffer.byteLength(text), noUpdateTTL: true }),
      () => isCurrent() && answers.delete(key),
    );
  }

  /** A new limit begins an empty cache. */
  get #answers(): Answers {
    const maxSize = Math.min(this.#maxBytes(), Number.MAX_SAFE_INTEGER);
    if (this.#current?.maxSize !== maxSize) this.#current = new LRUCache({ maxSize, ttlResolution: 0 });
    return this.#current;
  }
}
