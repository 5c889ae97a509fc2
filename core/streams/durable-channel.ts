import type { Origin } from '../delivery/envelope.ts';
import { Partition } from '../delivery/partition.ts';
import { EXPLICIT_TRACK, PartitionReader } from '../delivery/partition-reader.ts';
import { Strays } from '../delivery/strays.ts';
import { MillraceError, wrapError } from '../errors.ts';
import type { Activation } from '../grains/activation.ts';
import type { Log, NewEntry, StreamId } from '../ports/log.ts';
import type { DurableProvider, ProviderContext, Pump } from '../ports/provider.ts';
import { Outage } from '../silo/outage.ts';
import type { Services } from '../silo/services.ts';
import { defaultBufferSize } from '../silo/settings.ts';
import { declare } from '../subscriptions/declaration.ts';
import { resolveStarts } from '../subscriptions/start.ts';
import {
  type ExplicitSubscriber,
  type OutsideSubscriber,
  type StartOptions,
  type Starts,
  startIn,
} from '../subscriptions/subscription.ts';
import { allFinished, coalesce, ignore } from '../waiting.ts';
import { Channel } from './channel.ts';
import { EntryCodec } from './entry-codec.ts';
import { type LogLayout, layoutOf } from './log-layout.ts';
import { LogWriter } from './log-writer.ts';
import type { Publication } from './publisher.ts';

const CHECKPOINT_INTERVAL_MS = 250;
const FLOOR_INTERVAL_MS = 2000;
const PARTITION_COUNT_INTERVAL_MS = 3000;

/** A provider whose events go through a log: the writer on one side, and a reader of each partition on the other. */
export class DurableChannel extends Channel {
  override readonly durable = true;
  readonly provider: DurableProvider;
  readonly codec: EntryCodec;
  readonly readers: PartitionReader[] = [];
  readonly strays: Strays = new Strays(this);
  log!: Log;
  layout!: LogLayout;
  readonly outage: Outage;
  readonly #timers: NodeJS.Timeout[] = [];
  readonly #partitions: Partition[] = [];
  readonly #firstOffsets = new Map<string, Starts>();
  #writer!: LogWriter;
  #pump: Pump | undefined;
  #halted = false;

  constructor(services: Services, name: string, provider: DurableProvider) {
    super(services, name, provider.filter);
    this.provider = provider;
    this.codec = new EntryCodec(provider.encoding, services.outside);
    this.outage = new Outage(services.logger, `The log of the provider "${name}"`);
  }

  /** Where a track begins that has no checkpoint, if not at the log's start. */
  firstOffset(track: string, partition: number): number | undefined {
    return startIn(this.#firstOffsets.get(track) ?? [], partition);
  }

  assertReadable(): void {
    if (this.provider.writeOnly)
      throw new MillraceError(
        'NOT_SUPPORTED',
        `The provider "${this.name}" only sends, so nothing can subscribe to it.`,
      );
  }

  originOf(partition: number): Origin {
    return { log: this.layout.tag, partition, codec: this.codec };
  }

  override publish(publication: Publication): Promise<unknown> {
    return this.#writer.publish(publication);
  }

  override async publishFromGrain(publication: Publication, activation: Activation): Promise<void> {
    // A stateless worker has no record to commit a publish with.
    if (activation.host.type.mode === 'stateless') return void (await this.publish(publication));
    const turn = activation.turn();
    const entries = this.#writer.entriesForOutbox(publication);
    turn.draft().stage(entries.map((entry) => ({ kind: 'publish', provider: this.name, entry })));
    // An Observable or an iterator that is still opening must fix its start before this can be appended.
    if (!this.sequencer.idle) await this.sequencer.after(publication.stream, undefined, ignore);
  }

  /** For entries that are ready: an outbox's, or a pump's. */
  append(entries: readonly NewEntry[]): Promise<void> {
    return this.#writer.append(entries);
  }

  override resolveStart(stream: StreamId, options: StartOptions): Promise<Starts> {
    this.assertReadable();
    return resolveStarts(this.partitionsOf(stream), stream, options);
  }

  /** Those that may hold the stream's events. */
  partitionsOf(stream: StreamId): readonly Partition[] {
    return this.layout.spansPartitions ? this.#partitions : [this.#writer.partitionOf(stream.key)];
  }

  override joined(subscriber: ExplicitSubscriber | OutsideSubscriber, partitions: readonly number[]): void {
    const everywhere = subscriber.kind === 'outside' && this.layout.spansPartitions;
    for (const number of everywhere ? this.readers.keys() : partitions) this.readers[number]?.join(subscriber);
  }

  override left(subscriber: ExplicitSubscriber | OutsideSubscriber): void {
    for (const reader of this.readers) reader.leave(subscriber);
  }

  override progressOf(subscriber: OutsideSubscriber): Starts {
    const covered = this.layout.spansPartitions
      ? this.readers
      : subscriber.starts.map(([number]) => this.readers[number] as PartitionReader);
    return covered.map((reader) => [reader.partition.number, reader.progressOf(subscriber)]);
  }

  override async open(): Promise<void> {
    this.log = this.provider.createLog(this.#context());
    const info = await this.log.open().catch((cause: unknown) => {
      throw wrapError('LOG_UNAVAILABLE', `The provider "${this.name}" cannot start`, cause);
    });
    this.layout = await layoutOf(this.services.records, this.name, info);
    this.#writer = new LogWriter(this.#partitions, this.layout, this.codec);
    if (this.implicit.length > 0) this.assertReadable();
    await this.#addPartitions(info.partitions);
  }

  override async start(): Promise<void> {
    if (this.services.cluster !== undefined && this.layout.idWindow !== undefined)
      this.#repeat(FLOOR_INTERVAL_MS, () => this.#refreshFloors());
    this.#repeat(CHECKPOINT_INTERVAL_MS, () => this.#save(false));
    if (this.log.countPartitions !== undefined) this.#repeat(PARTITION_COUNT_INTERVAL_MS, this.#findNewPartitions);
    this.#pump = await this.provider.startPump?.(this.#context(), (entries) => this.append(entries));
    if (this.#halted) await this.halt();
  }

  /** Brings in all that waits outside the log, and gives the end of each partition. */
  async gather(signal: AbortSignal): Promise<number[]> {
    await this.#pump?.drain(signal);
    await this.#findNewPartitions();
    return Promise.all(this.#partitions.map(async (partition) => (await partition.bounds()).end));
  }

  /** The error that has stopped a partition for good, if one has. */
  get failure(): MillraceError | undefined {
    return this.#partitions.find((partition) => partition.failure !== undefined)?.failure;
  }

  get appending(): boolean {
    return !this.sequencer.idle || this.#partitions.some(({ appender }) => appender.entries > 0);
  }

  hasHandled(ends: readonly number[]): boolean {
    return this.readers.every((reader, number) => reader.hasHandled(ends[number] ?? 0));
  }

  override get settled(): boolean {
    return !this.appending && this.hasHandled(this.#partitions.map((partition) => partition.end));
  }

  override get quiet(): boolean {
    return !this.appending && this.readers.every((reader) => reader.quiet);
  }

  override async halt(): Promise<void> {
    this.#halted = true;
    for (const timer of this.#timers) clearInterval(timer);
    for (const reader of this.readers) reader.halt();
    const pump = this.#pump;
    this.#pump = undefined;
    await pump?.stop();
  }

  override checkpoint(): Promise<void> {
    return this.#save(true);
  }

  override async close(): Promise<void> {
    for (const { appender } of this.#partitions)
      appender.close(new MillraceError('SILO_STOPPED', 'The silo stopped before the publish was sent.'));
    await this.log?.close();
  }

  async #save(thorough: boolean): Promise<void> {
    const named = [...this.named.values()].map((opening) => opening.then((handle) => handle.save(thorough), ignore));
    await allFinished([...this.readers.map((reader) => reader.checkpoint(thorough)), ...named]);
  }

  readonly #findNewPartitions = coalesce(async () => {
    const count = (await this.log.countPartitions?.()) ?? 0;
    if (this.#halted) return;
    if (count > this.readers.length) await this.#addPartitions(count);
    // In a cluster, the next round takes up the new partitions that are this silo's.
    if (count > 0 && this.services.cluster === undefined)
      await allFinished(this.readers.map((reader) => reader.acquireAll()));
  });

  /** Others append to the partitions that this silo does not read, and a floor that is far behind makes readers scan. */
  async #refreshFloors(): Promise<void> {
    await allFinished(this.#partitions.filter(({ followed }) => !followed).map((partition) => partition.bounds()));
  }

  async #addPartitions(count: number): Promise<void> {
    const { settings, closed } = this.services;
    const bufferSize = settings.bufferSize ?? defaultBufferSize(count);
    const onFull = (): void => this.services.stores.hurry();
    const onAppend = (appended: number): void => this.services.monitors.current?.published(this.name, appended);
    const { idWindow, indexesStreams } = this.layout;
    const partitions = Array.from({ length: count - this.#partitions.length }, (_, index) => {
      const origin = this.originOf(this.#partitions.length + index);
      return new Partition({
        log: this.log,
        origin,
        outage: this.outage,
        bufferSize,
        idWindow,
        indexesStreams,
        closed,
        onAppend,
        onFull,
      });
    });
    const bounds = await allFinished(partitions.map((partition) => partition.bounds()));
    if (this.#partitions.length === 0) {
      for (const router of this.implicit) this.#firstOffsets.set(router.id, await declare(this, router, partitions));
      const skipsHistory = (this.provider.from ?? 'earliest') !== 'earliest';
      if (skipsHistory)
        this.#firstOffsets.set(
          EXPLICIT_TRACK,
          bounds.map(({ end }, number) => [number, end]),
        );
    }
    for (const partition of partitions) {
      const reader = new PartitionReader(this, partition);
      this.#partitions.push(partition);
      this.readers.push(reader);
      if (this.#halted) reader.halt();
      if (this.layout.spansPartitions) for (const subscriber of this.outside.all()) reader.join(subscriber);
    }
  }

  /** What fails here has been reported as an outage, and is tried again next time. */
  #repeat(intervalMs: number, task: () => Promise<void>): void {
    let running = false;
    const run = async (): Promise<void> => {
      if (running) return;
      running = true;
      await task().catch(ignore);
      running = false;
    };
    this.#timers.push(setInterval(run, intervalMs).unref());
  }

  #context(): ProviderContext {
    const { settings, store, logger } = this.services;
    return { name: this.name, serviceId: settings.serviceId, store, logger };
  }
}
