interface Entry {
  readonly answer: Promise<string>;
  /** Counted from when the call began, so that no answer is older than was allowed. */
  readonly expiresAt: number;
  bytes: number;
}

const ENTRY_BYTES = 256;

/** Answers by their request, the least recently used of which go first. Requests that overlap share one call. */
export class ResponseCache {
  readonly #entries = new Map<string, Entry>();
  readonly #maxBytes: () => number;
  #bytes = 0;

  constructor(maxBytes: () => number) {
    this.#maxBytes = maxBytes;
  }

  get(key: string): Promise<string> | undefined {
    const entry = this.#entries.get(key);
    if (entry === undefined || entry.expiresAt <= performance.now()) return undefined;
    this.#entries.delete(key);
    this.#entries.set(key, entry);
    return entry.answer;
  }

  /** A failure is not kept. */
  set(key: string, answer: Promise<string>, lifeMs: number): void {
    this.#delete(key);
    const entry = { answer, expiresAt: performance.now() + lifeMs, bytes: 0 };
    this.#entries.set(key, entry);
    answer.then(
      (text) => {
        if (this.#entries.get(key) !== entry) return;
        entry.bytes = ENTRY_BYTES + Buffer.byteLength(text);
        this.#bytes += entry.bytes;
        if (entry.bytes > this.#maxBytes()) this.#delete(key);
        for (const oldest of this.#entries.keys()) {
          if (this.#bytes <= this.#maxBytes()) break;
          this.#delete(oldest);
        }
      },
      () => this.#entries.get(key) === entry && this.#delete(key),
    );
  }

  #delete(key: string): void {
    this.#bytes -= this.#entries.get(key)?.bytes ?? 0;
    this.#entries.delete(key);
  }
}
