import type { Activation } from '../grains/activation.ts';
import type { Partition } from '../log/partition.ts';
import type { Starts } from '../log/positions.ts';
import type { ProviderLog } from '../log/provider-log.ts';
import { someReachable } from '../log/provider-log.ts';
import type { Publication } from '../log/publication.ts';
import type { DurableProvider } from '../ports/provider.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import type { OutsideSubscriber } from '../subscriptions/subscription.ts';
import { allFinished, ignore, repeat } from '../waiting.ts';
import { Channel } from './channel.ts';
import type { ConsumerParts } from './consumer-parts.ts';
import { DeliveryRun } from './delivery-run.ts';
import { PartitionReader } from './partition-reader.ts';
import { type PublishEffect, publishEffect } from './publish-effects.ts';
import type { TrackParts } from './track-opener.ts';
import { TrackOpener } from './track-opener.ts';

const CHECKPOINT_INTERVAL_MS = 250;

/** A provider whose events go through a log, with a reader of each partition. */
export class DurableChannel extends Channel {
  override readonly writes: DurableProvider['writes'];
  readonly log: ProviderLog;
  readonly consumerParts: ConsumerParts;
  readonly tracks: TrackOpener;
  readonly readers: PartitionReader[] = [];

  readonly #timers: NodeJS.Timeout[] = [];
  #halted = false;

  constructor(subscriptions: ProviderSubscriptions, consumerParts: ConsumerParts, trackParts: TrackParts) {
    super(subscriptions, trackParts);
    this.log = consumerParts.log;
    this.writes = this.log.provider.writes;
    this.consumerParts = consumerParts;
    this.tracks = new TrackOpener(subscriptions, consumerParts, trackParts);
  }

  override get tag(): number {
    return this.log.layout.tag;
  }

  override publish(publication: Publication): Promise<unknown> {
    return this.log.publish(publication);
  }

  override async publishFromGrain(publication: Publication, activation: Activation): Promise<void> {
    // A stateless worker has no record to commit a publish with.
    if (activation.host.type.stateless) return void (await this.publish(publication));
    const turn = activation.turn();
    const idOf = turn instanceof DeliveryRun ? turn.idsFor(publication.stream, this.log.outlivesStore) : undefined;
    const staging = this.log.encodeForOutbox(publication, activation, idOf, (entries, epoch) =>
      turn.draft().stage<PublishEffect>(entries.map((entry) => publishEffect(this.name, entry, epoch))),
    );
    if (staging !== undefined) await staging;
    // An Observable or an iterator that is still opening must fix its start before this can be appended.
    if (!this.sequencer.idle) await this.sequencer.after(publication.stream, undefined, ignore);
  }

  override joined(subscriber: OutsideSubscriber): void {
    for (const { number } of this.log.partitionsOf(subscriber.stream)) this.readers[number]?.join(subscriber);
  }

  override left(subscriber: OutsideSubscriber): void {
    for (const reader of this.readers) reader.leave(subscriber);
  }

  override progressOf(subscriber: OutsideSubscriber): Starts {
    return this.log
      .partitionsOf(subscriber.stream)
      .map(({ number }) => [number, (this.readers[number] as PartitionReader).progressOf(subscriber)]);
  }

  override async open(): Promise<void> {
    const { log } = this;
    const { implicit, explicit, outside } = this.subscriptions;
    if (implicit.length > 0) log.assertReadable();
    await log.open({
      added: (partition) => this.#addReader(partition),
      cut: (number, end) => this.readers[number]?.cutAt(end),
    });
    explicit.index.spansPartitions = outside.spansPartitions = log.layout.spansPartitions;
    await this.tracks.declare();
  }

  override async start(): Promise<void> {
    if (this.#alone) this.#timers.push(repeat(CHECKPOINT_INTERVAL_MS, () => this.acquireAll()));
    this.#timers.push(repeat(CHECKPOINT_INTERVAL_MS, () => this.#save(false)));
    await this.log.start(!this.#alone);
    if (this.#halted) await this.halt();
  }

  /** For a silo that runs alone. A partition that cannot be reached holds up only itself, and is tried again. */
  async acquireAll(): Promise<void> {
    const missing = this.readers.filter(({ holdsAll }) => !holdsAll);
    await someReachable(
      missing.map((reader) => reader.acquireAll()),
      this.readers.length,
    );
  }

  hasHandled(ends: readonly number[]): boolean {
    return this.readers.every(
      (reader, number) => (!this.#alone || reader.holdsAll) && reader.hasHandled(ends[number] ?? 0),
    );
  }

  override get settled(): boolean {
    return !this.#appending && this.hasHandled(this.log.partitions.map((partition) => partition.end));
  }

  override get quiet(): boolean {
    return !this.#appending && this.readers.every((reader) => reader.quiet);
  }

  override halt(): Promise<void> {
    this.#halted = true;
    for (const timer of this.#timers) clearInterval(timer);
    for (const reader of this.readers) reader.halt();
    return this.log.halt();
  }

  override checkpoint(): Promise<void> {
    return this.#save(true);
  }

  override close(): Promise<void> {
    return this.log.close();
  }

  /** It reads every track itself. */
  get #alone(): boolean {
    return this.consumerParts.others === undefined;
  }

  get #appending(): boolean {
    return !this.sequencer.idle || this.log.appending;
  }

  #addReader(partition: Partition): void {
    const reader = new PartitionReader(partition, this.tracks, this.log.port);
    this.readers.push(reader);
    if (this.#halted) reader.halt();
    if (this.log.layout.spansPartitions)
      for (const subscriber of this.subscriptions.outside.all()) reader.join(subscriber);
  }

  async #save(thorough: boolean): Promise<void> {
    const named = [...this.named.values()].map((opening) => opening.then((handle) => handle.save(thorough), ignore));
    await allFinished([...this.readers.map((reader) => reader.checkpoint(thorough)), ...named]);
  }
}
