import { setMaxListeners } from 'node:events';
import { MillraceError } from '../../core/errors.ts';
import type { NewEntry } from '../../core/ports/log.ts';
import type { Logger } from '../../core/ports/logger.ts';
import { escapedBytes, MAX_ESCAPED_BYTES, maxJsonBytes, toMessage, xmlSafe } from './encoding.ts';
import { type AzureQueueOutputOptions, DEFAULT_SENDS } from './options.ts';
import type { Queue } from './queue.ts';

const MAX_REMEMBERED = 20_000;

/** The first entry that was not sent, and why. All before it were. */
interface Refusal {
  readonly index: number;
  readonly error: Error;
}

const earlier = (known: Refusal | undefined, next: Refusal): Refusal =>
  known !== undefined && known.index < next.index ? known : next;

const identity = ({ namespace, key, id }: NewEntry): string => JSON.stringify([namespace, key, id]);

/** Sends an output's entries, several at once, and leaves out those that an append which failed had already sent. */
export class OutputWriter {
  readonly #queue: Queue;
  readonly #options: AzureQueueOutputOptions;
  readonly #logger: Logger;
  readonly #closing = new AbortController();
  /** What the queue took in appends that failed, oldest first. A failure can report only the leading ones. */
  readonly #taken = new Set<string>();

  constructor(queue: Queue, options: AzureQueueOutputOptions, logger: Logger) {
    this.#queue = queue;
    this.#options = options;
    this.#logger = logger;
    setMaxListeners(0, this.#closing.signal);
  }

  async send(entries: readonly NewEntry[]): Promise<Refusal | undefined> {
    if (entries.some((entry) => entry.kind !== 'item')) {
      this.#logger.warn({}, `The ${this.#queue.title} takes items only, so an error or complete mark was not sent.`);
    }
    const { concurrency = DEFAULT_SENDS, timeToLiveMs } = this.#options;
    const { signal } = this.#closing;
    const unsent = entries.entries();
    const sent: NewEntry[] = [];
    let refusal: Refusal | undefined;
    const sendAll = async (): Promise<void> => {
      for (const [index, entry] of unsent) {
        if (refusal !== undefined) return;
        if (entry.kind !== 'item' || (this.#taken.size > 0 && this.#taken.has(identity(entry)))) continue;
        try {
          if (signal.aborted) throw new MillraceError('LOG_UNAVAILABLE', 'This Azure queue output was closed.');
          await this.#queue.send(this.#text(entry), timeToLiveMs, { signal });
          sent.push(entry);
        } catch (error) {
          refusal = earlier(refusal, { index, error: error as Error });
        }
      }
    };
    await Promise.all(Array.from({ length: concurrency }, sendAll));
    if (refusal !== undefined) this.#remember(sent);
    else if (this.#taken.size > 0) for (const entry of entries) this.#taken.delete(identity(entry));
    return refusal;
  }

  close(): void {
    this.#closing.abort();
  }

  #remember(sent: readonly NewEntry[]): void {
    for (const entry of sent) if (entry.id !== undefined) this.#taken.add(identity(entry));
    for (const oldest of this.#taken) {
      if (this.#taken.size <= MAX_REMEMBERED) break;
      this.#taken.delete(oldest);
    }
  }

  #text({ namespace, payload }: NewEntry): string {
    if (this.#options.encoding !== 'text') return toMessage(payload, 'base64');
    const text = xmlSafe(toMessage(payload, 'text'));
    if (Buffer.byteLength(text) <= maxJsonBytes('text') && escapedBytes(text) <= MAX_ESCAPED_BYTES) return text;
    // The event was accepted, so it must go, even if it is so full of characters to escape that it no longer fits.
    this.#logger.warn({ namespace }, `An item is too large as escaped text, so the ${this.#queue.title} gets base64.`);
    return toMessage(payload, 'base64');
  }
}
