import { MillraceError, quote } from '../errors.ts';
import type { Lifetime } from '../lifetime.ts';
import { EntryCodec } from '../log/entry-codec.ts';
import { type BrokerRecord, describeRecord } from '../log/record.ts';
import { abortSignal, integer, shape, text } from '../options.ts';
import type { LogEntry } from '../ports/log.ts';
import { decodeRecord } from '../storage/layout.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import type { ValueContext } from '../values/context.ts';
import type { ErrorDetails } from '../values/error-details.ts';
import { abortable, type WaitOptions, waitOptions } from '../waiting.ts';
import type { Channels } from './channels.ts';
import { LETTER_ID, type Letter } from './letter.ts';
import type { LetterStore } from './letter-store.ts';
import type { Replays } from './replays.ts';

/** An event that one subscriber could not handle. */
export interface DeadLetter {
  /** Names it to `replay` and `discard`, and to `list` as `after`. */
  readonly id: string;
  /** The item, or its bytes if they cannot be decoded. A letter about lost events has none. */
  readonly item: unknown;
  /** The bytes as they came, for an event that something other than a silo wrote. */
  readonly raw?: Uint8Array;
  /** As a handler sees it in `event.record`. */
  readonly record?: BrokerRecord;
  readonly stream: StreamAddress;
  /** When the event was appended, in milliseconds since the epoch. A letter about lost events has 0. */
  readonly timestamp: number;
  /** Where the event lay in its provider's log: on Kafka, the record's own. Both are -1 for a letter with no such place. */
  readonly position: { readonly partition: number; readonly offset: number };
  /** `type` and `key` name the grain, if there is one. */
  readonly subscriber: {
    readonly type?: string | undefined;
    readonly key?: string | undefined;
    readonly subscription: string;
  };
  /** How often its handler was tried. */
  readonly attempts: number;
  /** What the last attempt threw. */
  readonly error: ErrorDetails;
}

/** The events that could not be handled. They stay until they are replayed or discarded. */
export interface DeadLetters {
  /**
   * A page of letters, oldest event first: 100 by default and 1,000 at most. `after` is the last id of the page before.
   * A page ends early once it weighs 8 MiB, so only an empty one is the last.
   */
  list(
    options?: WaitOptions & { readonly after?: string | undefined; readonly limit?: number | undefined },
  ): Promise<DeadLetter[]>;
  /** Hands the event to its one subscriber again, and removes the letter. If the handler throws, so does this, and the letter stays. */
  replay(id: string, options?: WaitOptions): Promise<void>;
  /** Removes a letter for good, without running its handler. */
  discard(id: string, options?: WaitOptions): Promise<void>;
}

const MAX_PAGE_BYTES = 8 * 2 ** 20;
const LETTERS_A_READ = 10;

const listOptions = shape({ after: text, limit: integer(1, 1000), signal: abortSignal });

export interface DeadLetterParts {
  readonly letters: LetterStore;
  readonly replays: Replays;
  readonly channels: Channels;
  readonly values: ValueContext;
  readonly lifetime: Lifetime;
}

/** The dead letters as an administrator sees them. */
export class Letters implements DeadLetters {
  readonly #parts: DeadLetterParts;

  constructor(parts: DeadLetterParts) {
    this.#parts = parts;
  }

  async list(options: Parameters<DeadLetters['list']>[0] = {}): Promise<DeadLetter[]> {
    listOptions(options, 'list options');
    this.#parts.lifetime.assertRunning();
    const { after, limit = 100, signal } = options;
    if (after !== undefined && !LETTER_ID.test(after))
      throw new MillraceError('INVALID_ARGUMENT', `${quote(after)} is not a dead letter's id.`);
    return abortable(signal, () => this.#page(after && recordKeys.letter(after), limit));
  }

  /** A letter may weigh megabytes, so they are read a few at a time. */
  async #page(after: string | undefined, limit: number): Promise<DeadLetter[]> {
    const letters: Promise<DeadLetter>[] = [];
    for (let last = after, bytes = 0; letters.length < limit; ) {
      const wanted = Math.min(LETTERS_A_READ, limit - letters.length);
      const records = await this.#parts.letters.page(last, wanted);
      for (const record of records) {
        letters.push(this.#present(decodeRecord<Letter>(record)));
        bytes += record.value.length;
        if (bytes >= MAX_PAGE_BYTES) return Promise.all(letters);
        last = record.key;
      }
      if (records.length < wanted) break;
    }
    return Promise.all(letters);
  }

  replay(id: string, options: WaitOptions = {}): Promise<void> {
    return this.#settle(id, true, options);
  }

  discard(id: string, options: WaitOptions = {}): Promise<void> {
    return this.#settle(id, false, options);
  }

  async #settle(id: string, replay: boolean, options: WaitOptions): Promise<void> {
    waitOptions(options, 'dead letter options');
    this.#parts.lifetime.assertRunning();
    await abortable(options.signal, () => this.#parts.replays.settle(id, replay));
  }

  /** For a letter whose provider has gone. No MessagePack of a list or an object begins as JSON does. */
  #guessCodec({ payload, foreign }: LogEntry): EntryCodec {
    return new EntryCodec(
      foreign || payload[0] === 0x7b || payload[0] === 0x5b ? 'json' : undefined,
      this.#parts.values,
    );
  }

  async #present(letter: Letter): Promise<DeadLetter> {
    const { id, provider, partition, entry, attempts, error, lostFrom } = letter;
    const { type, key, subscription } = letter.subscriber;
    const log = this.#parts.channels.allDurable.find(({ name }) => name === provider)?.log;
    let item: unknown;
    try {
      item = lostFrom === undefined ? await (log?.codec ?? this.#guessCodec(entry)).decode(entry) : undefined;
    } catch {
      item = Buffer.from(entry.payload);
    }
    return {
      id,
      item,
      ...(entry.foreign ? { raw: Buffer.from(entry.payload) } : {}),
      ...(entry.record && { record: describeRecord(entry.record, partition) }),
      stream: { provider, namespace: entry.namespace, key: entry.key },
      timestamp: entry.timestamp,
      position: { partition, offset: log?.identity.ownOffset(partition, entry.offset) ?? entry.offset },
      subscriber: { type, key, subscription },
      attempts,
      error: JSON.parse(error),
    };
  }
}
