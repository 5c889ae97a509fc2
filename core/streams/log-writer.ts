import type { Receipt } from '../delivery/appender.ts';
import { OUTBOX_ID_PREFIX } from '../delivery/duplicates.ts';
import type { Partition } from '../delivery/partition.ts';
import { MillraceError } from '../errors.ts';
import { hashKey, uniqueId } from '../hashing.ts';
import type { NewEntry } from '../ports/log.ts';
import { type EntryCodec, exactWeight, roughWeight } from './entry-codec.ts';
import type { LogLayout } from './log-layout.ts';
import type { Publication } from './publisher.ts';
import { makeToken, streamTag, type Token } from './token.ts';

/** A producer that awaits its publishes is slowed by them. One that does not is refused past these, for each partition. */
const MAX_QUEUED_ENTRIES = 1_000_000;
const MAX_QUEUED_BYTES = 256 * 2 ** 20;

/** Turns the offsets of one publish into its token, or its batch's tokens. */
class TokenReceipt implements Receipt {
  readonly #partition: Partition;
  readonly #stream: number;
  readonly #batchSize: number | undefined;
  readonly #resolve: (tokens: Token | Token[]) => void;
  readonly failed: (error: unknown) => void;
  #tokens: Token[] | undefined;

  constructor(
    partition: Partition,
    stream: number,
    batchSize: number | undefined,
    resolve: (tokens: Token | Token[]) => void,
    reject: (error: unknown) => void,
  ) {
    this.#partition = partition;
    this.#stream = stream;
    this.#batchSize = batchSize;
    this.#resolve = resolve;
    this.failed = reject;
  }

  appended(offset: number): void {
    const token = makeToken(this.#partition.origin.log, this.#stream, this.#partition.number, offset);
    if (this.#batchSize === undefined) {
      this.#resolve(token);
      return;
    }
    this.#tokens ??= [];
    if (this.#tokens.push(token) === this.#batchSize) this.#resolve(this.#tokens);
  }
}

/** Encodes publishes as entries, and queues each for its key's partition. */
export class LogWriter {
  readonly #partitions: readonly Partition[];
  readonly #layout: LogLayout;
  readonly #codec: EntryCodec;

  constructor(partitions: readonly Partition[], layout: LogLayout, codec: EntryCodec) {
    this.#partitions = partitions;
    this.#layout = layout;
    this.#codec = codec;
  }

  partitionOf(key: string, keyHash: number = hashKey(key)): Partition {
    return this.#partitions[keyHash % this.#layout.writtenPartitions] as Partition;
  }

  publish(publication: Publication): Promise<Token | Token[]> {
    const { stream, batch, items } = publication;
    const keyHash = hashKey(stream.key);
    const partition = this.partitionOf(stream.key, keyHash);
    const { appender } = partition;
    if (appender.entries >= MAX_QUEUED_ENTRIES || appender.bytes >= MAX_QUEUED_BYTES) {
      throw new MillraceError(
        'OVERLOADED',
        `${appender.entries} events of ${appender.bytes} bytes are waiting for the log. Await your publishes.`,
      );
    }
    const entries = this.#entries(publication, undefined);
    return new Promise((resolve, reject) => {
      if (entries.length === 0) resolve([]);
      const receipt = new TokenReceipt(
        partition,
        streamTag(stream, keyHash),
        batch ? items.length : undefined,
        resolve,
        reject,
      );
      for (const entry of entries) appender.push(entry, receipt);
    });
  }

  /** Each gets an id, and the floor below which no copy of it can lie, so that sending it twice counts once. */
  entriesForOutbox(publication: Publication): NewEntry[] {
    return this.#entries(publication, this.partitionOf(publication.stream.key).appender.knownEnd);
  }

  /** Settles only when every entry has been appended or has failed, so that a retry cannot overtake any. */
  append(entries: readonly NewEntry[]): Promise<void> {
    return new Promise((resolve, reject) => {
      let waiting = entries.length + 1;
      let failure: MillraceError | undefined;
      const appended = (): void => {
        if (--waiting > 0) return;
        if (failure === undefined) resolve();
        else reject(failure);
      };
      const failed = (error: MillraceError): void => {
        failure ??= error;
        appended();
      };
      const receipt = { appended, failed };
      for (const entry of entries) this.partitionOf(entry.key).appender.push(entry, receipt);
      appended();
    });
  }

  #entries(
    { stream: { namespace, key }, kind, items, batch, id: ownId, context }: Publication,
    floor: number | undefined,
  ): NewEntry[] {
    const { maxEntryBytes, idWindow = 0 } = this.#layout;
    // A grain's own id is checked over the window before its turn, however much later its outbox is sent again.
    const ownFloor = floor === undefined ? undefined : Math.max(0, floor - idWindow);
    // An array that is pushed to reserves room for seventeen, and most publishes have one item.
    const entries = new Array<NewEntry>(items.length);
    for (let index = 0; index < items.length; index++) {
      const { payload, types } = this.#codec.encode(items[index], kind);
      let id = ownId !== undefined && batch ? `${ownId}#${index}` : ownId;
      if (floor !== undefined) id ??= OUTBOX_ID_PREFIX + uniqueId();
      const entry = {
        namespace,
        key,
        kind,
        payload,
        types,
        context,
        id,
        floor: ownId === undefined ? floor : ownFloor,
      };
      if (roughWeight(entry) > maxEntryBytes && exactWeight(entry) > maxEntryBytes) {
        const message = `An event on ${namespace} weighs ${exactWeight(entry)} bytes, and its provider's limit is ${maxEntryBytes}.`;
        throw new MillraceError('TOO_LARGE', message);
      }
      entries[index] = entry;
    }
    return entries;
  }
}
