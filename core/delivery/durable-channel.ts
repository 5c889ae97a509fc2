import { hasCode, MillraceError, wrapError } from '../errors.ts';
import { derivedId } from '../history/republishing.ts';
import type { Outcome } from '../log/appender.ts';
import { EncodingQueue } from '../log/encoding-queue.ts';
import { EntryCodec } from '../log/entry-codec.ts';
import type { Origin } from '../log/envelope.ts';
import { LogIdentity, type LogLayout } from '../log/log-identity.ts';
import { LogWriter, offsetOf } from '../log/log-writer.ts';
import { defaultBufferSize, Partition } from '../log/partition.ts';
import type { Epochs, StartOptions, Starts } from '../log/positions.ts';
import { startIn } from '../log/positions.ts';
import type { Publication } from '../log/publication.ts';
import { resolveStarts } from '../log/start.ts';
import type { Activation } from '../model/activation.ts';
import { Outage } from '../outage.ts';
import type { Log, NewEntry, StreamId } from '../ports/log.ts';
import type { DurableProvider, ProviderContext, Pump } from '../ports/provider.ts';
import { logsInStore } from '../ports/rules.ts';
import type { Services } from '../silo/services.ts';
import { type Declaration, declare, firstOffsetOf } from '../subscriptions/declaration.ts';
import type { OutsideSubscriber } from '../subscriptions/subscription.ts';
import { allFinished, coalesce, ignore } from '../waiting.ts';
import { Channel } from './channel.ts';
import { DeliveryRun } from './delivery-run.ts';
import { PartitionReader } from './partition-reader.ts';
import { UnroutedRecords } from './unrouted.ts';

const CHECKPOINT_INTERVAL_MS = 250;
const FLOOR_INTERVAL_MS = 2000;
const PARTITION_COUNT_INTERVAL_MS = 3000;

/** A provider whose events go through a log: the writer on one side, and a reader of each partition on the other. */
export class DurableChannel extends Channel {
  override readonly durable = true;
  readonly provider: DurableProvider;
  readonly codec: EntryCodec;
  readonly readers: PartitionReader[] = [];
  readonly strays: UnroutedRecords = new UnroutedRecords(this);
  log!: Log;
  identity!: LogIdentity;
  layout!: LogLayout;
  /** Its log can be read back, and is not restored with the store. */
  outlivesStore = false;
  readonly outage: Outage;
  readonly #timers: NodeJS.Timeout[] = [];
  readonly #partitions: Partition[] = [];
  readonly #declarations = new Map<string, Declaration>();
  readonly #encoding: EncodingQueue;
  #writer!: LogWriter;
  #pump: Pump | undefined;
  #halted = false;

  constructor(services: Services, name: string, provider: DurableProvider) {
    super(services, name, provider.filter);
    this.provider = provider;
    this.outage = new Outage(services.logger, `The log of the provider "${name}"`);
    this.codec = new EntryCodec(provider.encoding, services.outside, { outage: this.outage, closed: services.closed });
    this.#encoding = new EncodingQueue(this.codec.custom);
  }

  /** Where an implicit subscription began, if that was settled when it was first seen. */
  firstOffset(track: string, partition: number): number | undefined {
    return startIn(this.#declarations.get(track)?.starts ?? [], partition);
  }

  /** Where a track begins that has no checkpoint. */
  async startOf(track: string, partition: Partition): Promise<number> {
    const declaration = this.#declarations.get(track);
    if (declaration !== undefined) return firstOffsetOf(declaration, partition);
    // Subscriptions catch up by themselves in the partitions that they know, and get all of one that is added.
    if (partition.number >= this.layout.writtenPartitions) return 0;
    return (await partition.bounds())[(this.provider.from ?? 'earliest') === 'earliest' ? 'start' : 'end'];
  }

  /** The log has lost a partition's offsets from `end` up to `reached`, and its epochs have shown it. */
  recordCut(partition: number, end: number, reached: number): Promise<void> {
    const [offset, last] = [end, reached - 1].map((each) => this.identity.ownOffset(partition, each)) as [
      number,
      number,
    ];
    const message = `Partition ${partition} of the provider "${this.name}" lost offsets ${offset} to ${last} or more, as in an unclean election. Subscribers go on with what it holds from there now. One that had not read the lost events never will, and one that had keeps them counted.`;
    return this.services.letters.recordLoss({ name: `cut at ${end}`, message, provider: this.name, partition, offset });
  }

  override epochsOf(starts: Starts): Epochs | undefined {
    const epochs = starts.flatMap(([number]): Epochs => {
      const epoch = this.#partitions[number]?.lineage.epoch;
      return epoch === undefined ? [] : [[number, epoch]];
    });
    return epochs.length > 0 ? epochs : undefined;
  }

  override surviving(starts: Starts, epochs: Epochs = []): Promise<Starts> {
    return Promise.all(
      starts.map(async ([number, offset]) => {
        const survives = await this.#partitions[number]?.lineage.survivingEnd(startIn(epochs, number));
        if (survives !== undefined && survives < offset) await this.recordCut(number, survives, offset);
        return [number, Math.min(offset, survives ?? offset)] as const;
      }),
    );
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
    if (this.codec.custom === undefined) return this.#writer.publish(publication);
    return Promise.resolve(this.#encoding.pass(publication, (encoded) => this.#writer.publish(encoded)));
  }

  override async publishFromGrain(publication: Publication, activation: Activation): Promise<void> {
    // A stateless worker has no record to commit a publish with.
    if (activation.host.type.mode === 'stateless') return void (await this.publish(publication));
    const turn = activation.turn();
    const cause = this.outlivesStore && turn instanceof DeliveryRun ? turn : undefined;
    const { namespace, key } = publication.stream;
    const idOf = cause && (() => derivedId(`${cause.nameNextPublish()} ${namespace} ${key}`, cause.repeatable));
    // A codec may answer in any order, and the names have to follow the order of the calls.
    const ids =
      idOf && this.codec.custom && publication.id === undefined ? Array.from(publication.items, idOf) : undefined;
    const stage = (encoded: Publication): void => {
      let next = 0;
      const entries = this.#writer.entriesForOutbox(encoded, ids ? () => ids[next++] as string : idOf);
      turn.draft().stage(entries.map((entry) => ({ kind: 'publish', provider: this.name, entry })));
    };
    const staging = this.#encoding.pass(publication, stage, activation);
    if (staging !== undefined) await staging;
    // An Observable or an iterator that is still opening must fix its start before this can be appended.
    if (!this.sequencer.idle) await this.sequencer.after(publication.stream, undefined, ignore);
  }

  /** For entries that are ready, as a pump's are. */
  async append(entries: readonly NewEntry[]): Promise<void> {
    for (const outcome of await this.#writer.append(entries)) offsetOf(outcome);
  }

  /** Leaves out what the log holds already, from before the store was restored. */
  async sendOutbox(entries: readonly NewEntry[]): Promise<Outcome[]> {
    const { republishing } = this.services;
    if (!this.outlivesStore || !republishing.watchful) return this.#writer.append(entries);
    const published = await Promise.all(
      entries.map((entry) => republishing.isPublished(this.name, this.#writer.partitionOf(entry.key).number, entry)),
    );
    const outcomes = (await this.#writer.append(entries.filter((_, index) => !published[index]))).reverse();
    return published.map((skipped) => (skipped ? 0 : (outcomes.pop() as Outcome)));
  }

  override resolveStart(stream: StreamId, options: StartOptions): Promise<Starts> {
    this.assertReadable();
    return resolveStarts(this.partitionsOf(stream), stream, options);
  }

  /** Those that may hold the stream's events. */
  partitionsOf(stream: StreamId): readonly Partition[] {
    return this.layout.spansPartitions ? this.#partitions : [this.#writer.partitionOf(stream.key)];
  }

  protected override async currentPartitionsOf(stream: StreamId): Promise<number[]> {
    if (this.layout.spansPartitions) await this.#findNewPartitions();
    return this.partitionsOf(stream).map(({ number }) => number);
  }

  override joined(subscriber: OutsideSubscriber): void {
    for (const { number } of this.partitionsOf(subscriber.stream)) this.readers[number]?.join(subscriber);
  }

  override left(subscriber: OutsideSubscriber): void {
    for (const reader of this.readers) reader.leave(subscriber);
  }

  override progressOf(subscriber: OutsideSubscriber): Starts {
    return this.partitionsOf(subscriber.stream).map(({ number }) => [
      number,
      (this.readers[number] as PartitionReader).progressOf(subscriber),
    ]);
  }

  override async open(): Promise<void> {
    const { records, settings, letters } = this.services;
    this.log = this.provider.createLog(this.#context());
    const info = await this.log.open().catch((cause: unknown) => {
      throw wrapError('LOG_UNAVAILABLE', `The provider "${this.name}" cannot start`, cause);
    });
    this.outlivesStore = !logsInStore.has(this.log) && !this.provider.writeOnly && !info.deduplicates;
    this.identity = new LogIdentity(records, this.name, this.log, info);
    await this.identity.check(settings.acceptLoss, (loss) => letters.recordLoss(loss));
    this.log = this.identity.log;
    this.layout = this.identity.layout;
    this.explicit.index.spansPartitions = this.outside.spansPartitions = this.layout.spansPartitions;
    this.#writer = new LogWriter(this.#partitions, this.layout, this.codec);
    if (this.implicit.length > 0) this.assertReadable();
    await this.#addPartitions(info.partitions);
  }

  override async start(): Promise<void> {
    const { cluster } = this.services;
    if (cluster !== undefined && this.layout.idWindow !== undefined)
      this.#repeat(FLOOR_INTERVAL_MS, () => this.#refreshFloors());
    if (cluster !== undefined && this.outlivesStore) this.#repeat(FLOOR_INTERVAL_MS, () => this.#checkIdentity());
    if (cluster === undefined) this.#repeat(CHECKPOINT_INTERVAL_MS, () => this.acquireAll());
    this.#repeat(CHECKPOINT_INTERVAL_MS, () => this.#save(false));
    if (this.log.countPartitions !== undefined) this.#repeat(PARTITION_COUNT_INTERVAL_MS, this.#findNewPartitions);
    this.#pump = await this.provider.startPump?.(this.#context(), (entries) => this.append(entries));
    if (this.#halted) await this.halt();
  }

  /** For a silo that runs alone. A partition that cannot be reached holds up only itself, and is tried again. */
  async acquireAll(): Promise<void> {
    await someReachable(
      this.readers.filter(({ holdsAll }) => !holdsAll).map((reader) => reader.acquireAll()),
      this.readers.length,
    );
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
    return (
      !this.sequencer.idle || !this.#encoding.idle || this.#partitions.some(({ appender }) => appender.entries > 0)
    );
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
  });

  /** Others append to the partitions that this silo does not read, and a floor that is far behind makes readers scan. */
  async #refreshFloors(): Promise<void> {
    await allFinished(this.#partitions.filter(({ followed }) => !followed).map((partition) => partition.bounds()));
  }

  async #checkIdentity(): Promise<void> {
    if (!(await this.identity.isOutdated())) return;
    const message = `Another silo has accepted a loss in the log of the provider "${this.name}". Restart this one.`;
    for (const partition of this.#partitions) partition.giveUp(new MillraceError('LOG_REPLACED', message));
  }

  async #addPartitions(count: number): Promise<void> {
    const { settings, closed, records, laggardBytes } = this.services;
    const bufferSize = settings.bufferSize ?? defaultBufferSize(count);
    const onFull = (): void => this.services.stores.hurry();
    const onAppend = (appended: number): void => this.services.monitors.current?.published(this.name, appended);
    const { idWindow, indexesStreams } = this.layout;
    const partitions = Array.from({ length: count - this.#partitions.length }, (_, index) => {
      const number = this.#partitions.length + index;
      return new Partition({
        log: this.log,
        origin: this.originOf(number),
        outage: this.outage,
        bufferSize,
        laggardBytes,
        idWindow,
        indexesStreams,
        closed,
        onAppend,
        onFull,
        onCut: (end, reached) => {
          this.readers[number]?.cutAt(end);
          this.recordCut(number, end, reached).catch(ignore);
        },
        refusal: (reason) => this.identity.refusal(reason),
      });
    });
    await someReachable(
      partitions.map((partition) => partition.bounds()),
      count,
    );
    if (this.#partitions.length === 0) {
      for (const router of this.implicit) {
        const from = router.from ?? this.provider.from ?? 'earliest';
        const offsetIn = router.from === undefined ? this.log.firstOffset?.bind(this.log) : undefined;
        this.#declarations.set(router.id, await declare(records, this.name, router, partitions, { from, offsetIn }));
      }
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

/** Waits for work on some of `count` partitions. It fails if all of them are out of reach, or for any other reason. */
async function someReachable(work: readonly Promise<unknown>[], count: number): Promise<void> {
  const errors = (await Promise.allSettled(work)).flatMap((each) => (each.status === 'rejected' ? [each.reason] : []));
  const fatal = errors.filter((error) => errors.length === count || !hasCode(error, 'LOG_UNAVAILABLE'));
  if (fatal.length > 0) throw fatal[0];
}
