import { MillraceError } from '../errors.ts';
import { hashKey, uniqueId } from '../hashing.ts';
import type { NewEntry } from '../ports/log.ts';
import type { Batch, Outcome } from './appender.ts';
import { OUTBOX_ID_PREFIX } from './duplicates.ts';
import { type EntryCodec, exactWeight, roughWeight } from './entry-codec.ts';
import type { LogLayout } from './log-identity.ts';
import type { Partition } from './partition.ts';
import type { Publication } from './publication.ts';
import { makeToken, streamTag, type Token } from './token.ts';

/** A producer that awaits its publishes is slowed by them. One that does not is refused past these, for each partition. */
const MAX_QUEUED_ENTRIES = 1_000_000;
const MAX_QUEUED_BYTES = 256 * 2 ** 20;

const outboxId = (): string => OUTBOX_ID_PREFIX + uniqueId();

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
      const entries = Array.from(publication.items, (_, index) => this.#entry(publication, index));
      return outcomesOf(entries, () => partition).then((outcomes) =>
        outcomes.map((outcome) => makeToken(partition.origin.log, tag, partition.number, offsetOf(outcome))),
      );
    }
    const { entries, outcomes } = appender.push(this.#entry(publication, 0));
    return outcomes.promise.then(tokenAt(partition, tag, entries.length - 1));
  }

  /** Each gets an id, and the floor below which no copy of it can lie, so that sending it twice counts once. */
  entriesForOutbox(publication: Publication, partition: Partition, idOf: () => string = outboxId): NewEntry[] {
    const floor = partition.appender.knownEnd;
    return Array.from(publication.items, (_, index) => this.#entry(publication, index, floor, idOf));
  }

  /** Settles only when every entry has been appended or has failed, so that a retry cannot overtake any. */
  append(entries: readonly NewEntry[]): Promise<Outcome[]> {
    return outcomesOf(entries, ({ key }) => this.partitionOf(key));
  }

  #entry(publication: Publication, index: number, outboxFloor?: number, idOf: () => string = outboxId): NewEntry {
    const { stream, kind, batch, context, extras } = publication;
    const { maxEntryBytes, idWindow = 0 } = this.#layout;
    const { payload, types } = this.#codec.bodyOf(publication, index);
    let { id } = publication;
    let floor = outboxFloor;
    if (id !== undefined) {
      if (batch) id = `${id}#${index}`;
      // A grain's own id is checked over the window before its turn, however much later its outbox is sent again.
      if (floor !== undefined) floor = Math.max(0, floor - idWindow);
    } else if (floor !== undefined) {
      id = idOf();
    }
    const entry = { namespace: stream.namespace, key: stream.key, kind, payload, types, context, id, floor };
    if (extras !== undefined) Object.assign(entry, extras);
    if (roughWeight(entry) <= maxEntryBytes || exactWeight(entry) <= maxEntryBytes) return entry;
    const message = `An event on ${stream.namespace} weighs ${exactWeight(entry)} bytes, and its provider's limit is ${maxEntryBytes}.`;
    throw new MillraceError('TOO_LARGE', message);
  }
}

/** It stands apart so that a waiting publish holds on to these three values and no more. */
function tokenAt(partition: Partition, tag: number, index: number): (outcomes: Outcome[]) => Token {
  return (outcomes) => makeToken(partition.origin.log, tag, partition.number, offsetOf(outcomes[index] as Outcome));
}

export function offsetOf(outcome: Outcome): number {
  if (typeof outcome === 'number') return outcome;
  throw outcome;
}

/** Queues the entries. Those of one partition get their offsets in the order in which they were given. */
async function outcomesOf(
  entries: readonly NewEntry[],
  partitionOf: (entry: NewEntry) => Partition,
): Promise<Outcome[]> {
  const places: number[] = [];
  const batches = entries.map((entry) => {
    const batch = partitionOf(entry).appender.push(entry);
    places.push(batch.entries.length - 1);
    return batch;
  });
  const settled = new Map<Batch, Outcome[]>();
  for (const batch of new Set(batches)) settled.set(batch, await batch.outcomes.promise);
  return batches.map((batch, index) => settled.get(batch)?.[places[index] as number] as Outcome);
}
