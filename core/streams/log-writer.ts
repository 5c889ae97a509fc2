import type { Batch } from '../delivery/appender.ts';
import { OUTBOX_ID_PREFIX } from '../delivery/duplicates.ts';
import type { Partition } from '../delivery/partition.ts';
import { MillraceError } from '../errors.ts';
import { hashKey, uniqueId } from '../hashing.ts';
import type { NewEntry } from '../ports/log.ts';
import { allFinished } from '../waiting.ts';
import { type EntryCodec, exactWeight, roughWeight } from './entry-codec.ts';
import type { LogLayout } from './log-layout.ts';
import type { Publication } from './publisher.ts';
import { makeToken, streamTag, type Token } from './token.ts';

/** A producer that awaits its publishes is slowed by them. One that does not is refused past these, for each partition. */
const MAX_QUEUED_ENTRIES = 1_000_000;
const MAX_QUEUED_BYTES = 256 * 2 ** 20;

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
    const { stream, batch } = publication;
    const keyHash = hashKey(stream.key);
    const partition = this.partitionOf(stream.key, keyHash);
    const { appender } = partition;
    if (appender.entries >= MAX_QUEUED_ENTRIES || appender.bytes >= MAX_QUEUED_BYTES) {
      throw new MillraceError(
        'OVERLOADED',
        `${appender.entries} events of ${appender.bytes} bytes are waiting for the log. Await your publishes.`,
      );
    }
    const tag = streamTag(stream, keyHash);
    if (batch) {
      const entries = this.#entries(publication, undefined);
      return offsetsOf(entries, () => partition).then((offsets) =>
        offsets.map((offset) => makeToken(partition.origin.log, tag, partition.number, offset)),
      );
    }
    const { entries, offsets } = appender.push(this.#entry(publication, 0, undefined));
    return offsets.promise.then(tokenAt(partition, tag, entries.length - 1));
  }

  /** Each gets an id, and the floor below which no copy of it can lie, so that sending it twice counts once. */
  entriesForOutbox(publication: Publication): NewEntry[] {
    return this.#entries(publication, this.partitionOf(publication.stream.key).appender.knownEnd);
  }

  /** Settles only when every entry has been appended or has failed, so that a retry cannot overtake any. */
  async append(entries: readonly NewEntry[]): Promise<void> {
    await offsetsOf(entries, ({ key }) => this.partitionOf(key));
  }

  #entries(publication: Publication, floor: number | undefined): NewEntry[] {
    return Array.from(publication.items, (_, index) => this.#entry(publication, index, floor));
  }

  #entry(publication: Publication, index: number, outboxFloor: number | undefined): NewEntry {
    const { stream, kind, items, batch, context } = publication;
    const { maxEntryBytes, idWindow = 0 } = this.#layout;
    const { payload, types } = this.#codec.encode(items[index], kind);
    let { id } = publication;
    let floor = outboxFloor;
    if (id !== undefined) {
      if (batch) id = `${id}#${index}`;
      // A grain's own id is checked over the window before its turn, however much later its outbox is sent again.
      if (floor !== undefined) floor = Math.max(0, floor - idWindow);
    } else if (floor !== undefined) {
      id = OUTBOX_ID_PREFIX + uniqueId();
    }
    const entry = { namespace: stream.namespace, key: stream.key, kind, payload, types, context, id, floor };
    if (roughWeight(entry) <= maxEntryBytes || exactWeight(entry) <= maxEntryBytes) return entry;
    const message = `An event on ${stream.namespace} weighs ${exactWeight(entry)} bytes, and its provider's limit is ${maxEntryBytes}.`;
    throw new MillraceError('TOO_LARGE', message);
  }
}

/** It stands apart so that a waiting publish holds on to these three values and no more. */
function tokenAt(partition: Partition, tag: number, index: number): (offsets: number[]) => Token {
  return (offsets) => makeToken(partition.origin.log, tag, partition.number, offsets[index] as number);
}

/** Queues the entries. Those of one partition get their offsets in the order in which they were given. */
async function offsetsOf(entries: readonly NewEntry[], partitionOf: (entry: NewEntry) => Partition): Promise<number[]> {
  const firstIndexes = new Map<Batch, number>();
  for (const entry of entries) {
    const batch = partitionOf(entry).appender.push(entry);
    if (!firstIndexes.has(batch)) firstIndexes.set(batch, batch.entries.length - 1);
  }
  const parts = Array.from(firstIndexes, async ([batch, first]) => {
    const end = batch.entries.length;
    return (await batch.offsets.promise).slice(first, end);
  });
  return ([] as number[]).concat(...(await allFinished(parts)));
}
