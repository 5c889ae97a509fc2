import { hasCode, MillraceError, wrapError } from '../errors.ts';
import type { Loss } from '../history/loss.ts';
import { Outage } from '../outage.ts';
import type { Log, NewEntry, StreamId } from '../ports/log.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { DurableProvider, ProviderContext, Pump } from '../ports/provider.ts';
import { logsInStore } from '../ports/store-logs.ts';
import type { Records } from '../storage/records.ts';
import type { ValueContext } from '../values/context.ts';
import type { Awaitable } from '../waiting.ts';
import { allFinished, coalesce, ignore, repeat } from '../waiting.ts';
import type { Outcome } from './appender.ts';
import { EncodingQueue } from './encoding-queue.ts';
import { EntryCodec } from './entry-codec.ts';
import type { Origin } from './envelope.ts';
import type { LogLayout } from './log-identity.ts';
import { LogIdentity } from './log-identity.ts';
import { LogWriter, offsetOf } from './log-writer.ts';
import { defaultBufferSize, Partition } from './partition.ts';
import type { AsOf, Epochs, Positions, StartOptions, Starts } from './positions.ts';
import { startIn } from './positions.ts';
import type { Publication } from './publication.ts';
import { resolveStarts } from './start.ts';

const FLOOR_INTERVAL_MS = 2000;
const PARTITION_COUNT_INTERVAL_MS = 3000;

export interface LogParts {
  readonly context: ProviderContext;
  /** Those of the silo's own store. */
  readonly records: Records;
  readonly values: ValueContext;
  readonly monitors: Monitors;
  readonly closed: AbortSignal;
  readonly bufferSize: number | undefined;
  readonly acceptLoss: readonly string[];
  recordLoss(loss: Loss): Promise<void>;
}

/** Whoever reads a provider's partitions. */
export interface PartitionListener {
  added(partition: Partition): void;
  /** The partition has lost all from `end` on. */
  cut(partition: number, end: number): void;
}

/** One durable provider's log, as a silo writes and reads it. */
export class ProviderLog implements Positions {
  readonly name: string;
  readonly provider: DurableProvider;
  readonly codec: EntryCodec;
  readonly outage: Outage;
  readonly partitions: Partition[] = [];
  /** Those that did not answer when they were added. Whoever needs their ends asks again, and takes them out. */
  readonly unreached = new Set<Partition>();
  port!: Log;
  identity!: LogIdentity;
  layout!: LogLayout;
  /** It can be read back, and is not restored with the store. */
  outlivesStore = false;

  readonly #parts: LogParts;
  readonly #encoding: EncodingQueue;
  readonly #timers: NodeJS.Timeout[] = [];
  #listener!: PartitionListener;
  #writer!: LogWriter;
  #pump: Pump | undefined;
  #halted = false;

  constructor(provider: DurableProvider, parts: LogParts) {
    const { context, values, closed } = parts;
    this.name = context.name;
    this.provider = provider;
    this.#parts = parts;
    this.outage = new Outage(context.logger, `The log of the provider "${this.name}"`);
    this.codec = new EntryCodec(provider.encoding, values, { outage: this.outage, closed });
    this.#encoding = new EncodingQueue(this.codec.custom);
  }

  async open(listener: PartitionListener): Promise<void> {
    const { context, records, acceptLoss, recordLoss } = this.#parts;
    this.#listener = listener;
    this.port = this.provider.createLog(context);
    const info = await this.port.open().catch((cause: unknown) => {
      throw wrapError('LOG_UNAVAILABLE', `The provider "${this.name}" cannot start`, cause);
    });
    this.outlivesStore = !logsInStore.has(this.port) && !this.provider.writeOnly && !info.deduplicates;
    this.identity = new LogIdentity(records, this.name, this.port, info);
    await this.identity.check(acceptLoss, recordLoss);
    this.port = this.identity.log;
    this.layout = this.identity.layout;
    this.#writer = new LogWriter(this.partitions, this.layout, this.codec);
    await this.#addPartitions(info.partitions);
  }

  /** With `shared`, other silos write it too. */
  async start(shared: boolean): Promise<void> {
    const timers = this.#timers;
    if (shared && this.layout.idWindow !== undefined)
      timers.push(repeat(FLOOR_INTERVAL_MS, () => this.#refreshFloors()));
    if (shared && this.outlivesStore) timers.push(repeat(FLOOR_INTERVAL_MS, () => this.#checkIdentity()));
    if (this.port.countPartitions !== undefined)
      timers.push(repeat(PARTITION_COUNT_INTERVAL_MS, this.#findNewPartitions));
    this.#pump = await this.provider.startPump?.(this.#parts.context, (entries) => this.append(entries));
    if (this.#halted) await this.halt();
  }

  /** Takes in nothing more from elsewhere. Grains may still publish. */
  async halt(): Promise<void> {
    this.#halted = true;
    for (const timer of this.#timers) clearInterval(timer);
    const pump = this.#pump;
    this.#pump = undefined;
    await pump?.stop();
  }

  async close(): Promise<void> {
    for (const { appender } of this.partitions)
      appender.close(new MillraceError('SILO_STOPPED', 'The silo stopped before the publish was sent.'));
    await this.port?.close();
  }

  /** The error that has stopped a partition for good, if one has. */
  get failure(): MillraceError | undefined {
    return this.partitions.find((partition) => partition.failure !== undefined)?.failure;
  }

  get appending(): boolean {
    return !this.#encoding.idle || this.partitions.some(({ appender }) => appender.entries > 0);
  }

  /** Resolves with a token, or for a batch an array of them. */
  publish(publication: Publication): Promise<unknown> {
    if (this.codec.custom === undefined) return this.#writer.publish(publication);
    return Promise.resolve(this.#encoding.pass(publication, (encoded) => this.#writer.publish(encoded)));
  }

  /**
   * Encodes a publish for an outbox, and hands its entries and their floor's epoch to `stage`: at once, unless a codec
   * takes its time.
   */
  encodeForOutbox(
    publication: Publication,
    publisher: object,
    idOf: (() => string) | undefined,
    stage: (entries: NewEntry[], epoch: number | undefined) => void,
  ): Awaitable<void> {
    // A codec may answer in any order, and the ids have to follow the order of the calls.
    const ids =
      idOf && this.codec.custom && publication.id === undefined ? Array.from(publication.items, idOf) : undefined;
    let next = 0;
    const encoded = (ready: Publication): void => {
      const partition = this.partitionOf(ready.stream.key);
      const entries = this.#writer.entriesForOutbox(ready, partition, ids ? () => ids[next++] as string : idOf);
      stage(entries, partition.lineage.epoch);
    };
    return this.#encoding.pass(publication, encoded, publisher);
  }

  /** For entries that are ready. It settles only when each has been appended or has failed. */
  appendEach(entries: readonly NewEntry[]): Promise<Outcome[]> {
    return this.#writer.append(entries);
  }

  /** The same, but it rejects if any has failed. */
  async append(entries: readonly NewEntry[]): Promise<void> {
    for (const outcome of await this.appendEach(entries)) offsetOf(outcome);
  }

  /** Brings in all that waits outside the log, and gives the end of each partition. */
  async gather(signal: AbortSignal): Promise<number[]> {
    await this.#pump?.drain(signal);
    await this.#findNewPartitions();
    return Promise.all(this.partitions.map(async (partition) => (await partition.bounds()).end));
  }

  assertReadable(): void {
    if (this.provider.writeOnly)
      throw new MillraceError(
        'NOT_SUPPORTED',
        `The provider "${this.name}" only sends, so nothing can subscribe to it.`,
      );
  }

  originOf(partition: number): Origin {
    return { log: this.layout.tag, partition, codec: this.codec, upgrade: () => this.identity.upgradeOf(partition) };
  }

  /** The one that silos write a key's events to. */
  partitionOf(key: string): Partition {
    return this.#writer.partitionOf(key);
  }

  /** Those that may hold the stream's events. */
  partitionsOf(stream: StreamId): readonly Partition[] {
    return this.layout.spansPartitions ? this.partitions : [this.partitionOf(stream.key)];
  }

  async currentPartitionsOf(stream: StreamId): Promise<number[]> {
    if (this.layout.spansPartitions) await this.#findNewPartitions();
    return this.partitionsOf(stream).map(({ number }) => number);
  }

  resolveStart(stream: StreamId, options: StartOptions, asOf?: AsOf): Promise<Starts> {
    this.assertReadable();
    const resolve = (): Promise<Starts> => resolveStarts(this.partitionsOf(stream), stream, options, asOf);
    // A partition that the result leaves out is read from its beginning.
    return this.layout.spansPartitions ? this.#findNewPartitions().then(resolve) : resolve();
  }

  /** The log has lost a partition's offsets from `end` up to `reached`, and its epochs have shown it. */
  recordCut(partition: number, end: number, reached: number): Promise<void> {
    const [offset, last] = [end, reached - 1].map((each) => this.identity.ownOffset(partition, each)) as [
      number,
      number,
    ];
    const message = `Partition ${partition} of the provider "${this.name}" lost offsets ${offset} to ${last} or more, as in an unclean election. Subscribers go on with what it holds from there now. One that had not read the lost events never will, and one that had keeps them counted.`;
    return this.#parts.recordLoss({ name: `cut at ${end}`, message, provider: this.name, partition, offset });
  }

  epochsOf(starts: Starts): Epochs | undefined {
    const epochs = starts.flatMap(([number]): Epochs => {
      const epoch = this.partitions[number]?.lineage.epoch;
      return epoch === undefined ? [] : [[number, epoch]];
    });
    return epochs.length > 0 ? epochs : undefined;
  }

  surviving(starts: Starts, epochs: Epochs = []): Promise<Starts> {
    return Promise.all(
      starts.map(async ([number, offset]) => {
        const [atUpgrade, end = 0] = this.identity.upgradeOf(number) ?? [];
        const epoch = startIn(epochs, number) ?? (offset <= end ? atUpgrade : undefined);
        const survives = await this.partitions[number]?.lineage.survivingEnd(epoch);
        if (survives !== undefined && survives < offset) await this.recordCut(number, survives, offset);
        return [number, Math.min(offset, survives ?? offset)] as const;
      }),
    );
  }

  readonly #findNewPartitions = coalesce(async () => {
    const count = await this.port.countPartitions?.().catch((cause: unknown) => {
      throw wrapError('LOG_UNAVAILABLE', `The log of the provider "${this.name}" failed`, cause);
    });
    if (!this.#halted && count !== undefined && count > this.partitions.length) await this.#addPartitions(count);
  });

  /** Others append to the partitions that this silo does not read, and a floor that is far behind makes readers scan. */
  async #refreshFloors(): Promise<void> {
    await allFinished(this.partitions.filter(({ followed }) => !followed).map((partition) => partition.bounds()));
  }

  async #checkIdentity(): Promise<void> {
    if (!(await this.identity.isOutdated())) return;
    const message = `Another silo has accepted a loss in the log of the provider "${this.name}". Restart this one.`;
    for (const partition of this.partitions) partition.giveUp(new MillraceError('LOG_REPLACED', message));
  }

  async #addPartitions(count: number): Promise<void> {
    const { closed, monitors, bufferSize = defaultBufferSize(count) } = this.#parts;
    const { idWindow, indexesStreams } = this.layout;
    const partitions = Array.from({ length: count - this.partitions.length }, (_, index) => {
      const number = this.partitions.length + index;
      return new Partition({
        log: this.port,
        origin: this.originOf(number),
        outage: this.outage,
        bufferSize,
        idWindow,
        indexesStreams,
        closed,
        onAppend: (appended) => monitors.current?.published(this.name, appended),
        onCut: (end, reached) => {
          this.#listener.cut(number, end);
          this.recordCut(number, end, reached).catch(ignore);
        },
        refusal: (reason) => this.identity.refusal(reason),
      });
    });
    await someReachable(
      partitions.map((partition) =>
        partition.bounds().catch((error: unknown) => {
          this.unreached.add(partition);
          throw error;
        }),
      ),
      count,
    );
    for (const partition of partitions) {
      this.partitions.push(partition);
      this.#listener.added(partition);
    }
  }
}

/** Waits for work on some of `count` partitions. It fails if all of them are out of reach, or for any other reason. */
export async function someReachable(work: readonly Promise<unknown>[], count: number): Promise<void> {
  const errors = (await Promise.allSettled(work)).flatMap((each) => (each.status === 'rejected' ? [each.reason] : []));
  const fatal = errors.filter((error) => errors.length === count || !hasCode(error, 'LOG_UNAVAILABLE'));
  if (fatal.length > 0) throw fatal[0];
}
