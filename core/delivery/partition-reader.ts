import type { LogBounds } from '../ports/log.ts';
import { recordKeys } from '../storage/layout.ts';
import type { DurableChannel } from '../streams/durable-channel.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import {
  type ExplicitSubscriber,
  type OutsideSubscriber,
  type Starts,
  startIn,
} from '../subscriptions/subscription.ts';
import { allFinished, coalesce, ignore } from '../waiting.ts';
import { type Checkpoint, Checkpointer } from './checkpoint.ts';
import { GrainConsumer } from './grain-consumer.ts';
import type { Consumer, Lane } from './lane.ts';
import { OutsideConsumer } from './outside-consumer.ts';
import { type Partition, shrunk } from './partition.ts';
import type { Router } from './router.ts';
import { Track } from './track.ts';

const EXPLICIT_TRACK = 'explicit';

/** An implicit subscription's one record, which fixes where it begins in all partitions at once. */
interface Declaration {
  readonly type: string;
  readonly namespace: string;
  readonly name: string;
  readonly starts: Starts;
}

async function declare(
  channel: DurableChannel,
  router: ImplicitRouter,
  partitions: readonly Partition[],
): Promise<Starts> {
  const { records } = channel.services;
  const key = recordKeys.implicit(channel.name, router.id);
  const stored = await records.get<Declaration>(key);
  if (stored !== undefined) return stored.starts;
  const from = router.from ?? channel.provider.from ?? 'earliest';
  const offsetIn = async (partition: Partition): Promise<number> =>
    from instanceof Date
      ? partition.offsetAt(from.getTime())
      : (await partition.bounds())[from === 'earliest' ? 'start' : 'end'];
  const starts = await Promise.all(
    partitions.map(async (partition) => [partition.number, await offsetIn(partition)] as const),
  );
  const { type, namespace, name } = router;
  return (await records.create<Declaration>(key, { type, namespace, name, starts })).starts;
}

/** All the tracks of one partition, with their checkpoints. */
export class PartitionReader {
  readonly partition: Partition;
  readonly #channel: DurableChannel;
  readonly #checkpointers: Checkpointer[] = [];
  readonly #marks = new Map<Track, Checkpoint['marks']>();
  #explicit!: Checkpointer;
  #outside!: Track;
  #end = 0;
  #reported = -1;

  private constructor(channel: DurableChannel, partition: Partition) {
    this.#channel = channel;
    this.partition = partition;
  }

  /** `added` partitions have appeared while the silo runs, so all who subscribe already get the whole of them. */
  static async openAll(
    channel: DurableChannel,
    partitions: readonly Partition[],
    added: boolean,
  ): Promise<PartitionReader[]> {
    const starts = await Promise.all(channel.implicit.map((router) => declare(channel, router, partitions)));
    return allFinished(partitions.map((partition) => new PartitionReader(channel, partition).#open(starts, added)));
  }

  async #open(implicitStarts: readonly Starts[], added: boolean): Promise<this> {
    const { implicit, explicit, outside } = this.#channel;
    const bounds = await this.partition.bounds();
    this.#end = bounds.end;
    for (const [index, router] of implicit.entries()) {
      await this.#resume(
        router.id,
        router,
        startIn(implicitStarts[index] ?? [], this.partition.number) ?? bounds.start,
        bounds,
      );
    }
    this.#explicit = await this.#resume(EXPLICIT_TRACK, explicit.index, bounds.start, bounds);
    this.#outside = new Track(this.partition, outside, added ? bounds.start : bounds.end, this.#createConsumer);
    return this;
  }

  async #resume(name: string, router: Router, firstOffset: number, bounds: LogBounds): Promise<Checkpointer> {
    const { records, ownership } = this.#channel.services;
    const { number } = this.partition;
    const key = recordKeys.checkpoint(this.#channel.name, name, number);
    const saved = await records.get<Checkpoint>(key);
    if (saved !== undefined && saved.offset > bounds.end) throw shrunk(number, saved.offset, bounds.end);
    const track = new Track(this.partition, router, saved?.offset ?? firstOffset, this.#createConsumer);
    const checkpointer = new Checkpointer(records, key, ownership.fence, track, saved);
    this.#marks.set(track, saved?.marks ?? []);
    this.#checkpointers.push(checkpointer);
    return checkpointer;
  }

  /** The explicit subscriptions have been loaded by now, so their marks find them. */
  start(): void {
    for (const [track, marks] of this.#marks) for (const [lane, offset] of marks) track.lagFrom(lane, offset);
    this.#marks.clear();
    this.partition.follow(this.#end);
    for (const track of this.#tracks()) track.start();
  }

  join(subscriber: ExplicitSubscriber | OutsideSubscriber): void {
    const { number } = this.partition;
    this.#trackOf(subscriber).lagFrom(subscriber.id, startIn(subscriber.starts, number) ?? 0);
    if (subscriber.kind === 'explicit')
      this.#explicit.afterNextSave(() => this.#channel.explicit.markLoaded(subscriber.id, number));
  }

  leave(subscriber: ExplicitSubscriber | OutsideSubscriber): void {
    this.#trackOf(subscriber).drop(subscriber.id);
  }

  progressOf({ id, starts }: OutsideSubscriber): number {
    const track = this.#outside;
    return Math.max(track.lanes.get(id)?.resumeAt ?? track.position, startIn(starts, this.partition.number) ?? 0);
  }

  /** The grains are done with all before this. */
  get doneTo(): number {
    let offset = Number.POSITIVE_INFINITY;
    for (const { track } of this.#checkpointers) {
      offset = Math.min(offset, track.position);
      for (const lane of track.lanes.values()) offset = Math.min(offset, lane.resumeAt ?? offset);
    }
    return offset;
  }

  get laggards(): number {
    return this.#tracks().reduce(
      (sum, { lanes }) => sum + [...lanes.values()].filter((lane) => lane.lagFrom !== undefined).length,
      0,
    );
  }

  hasHandled(end: number): boolean {
    if (
      this.#tracks().some((track) => track.position < end) ||
      this.#checkpointers.some(({ track }) => track.lanes.size > 0)
    )
      return false;
    return this.#awaitedOutsideLanes().length === 0;
  }

  get quiet(): boolean {
    return !this.#awaitedOutsideLanes().some((lane) => lane.consumer.handling);
  }

  halt(): void {
    for (const track of this.#tracks()) track.halt();
  }

  /** A `thorough` one also waits for the log to hear of the progress, which is only for monitoring and may fail. */
  async checkpoint(thorough: boolean): Promise<void> {
    await allFinished(this.#checkpointers.map((checkpointer) => checkpointer.save()));
    const reporting = this.#report().catch(ignore);
    if (thorough) await reporting;
  }

  readonly #report = coalesce(async () => {
    const offset = Math.min(...this.#checkpointers.map((checkpointer) => checkpointer.doneTo));
    if (offset !== this.#reported) await this.#channel.log.reportProgress?.(this.partition.number, offset);
    this.#reported = offset;
  });

  #tracks(): Track[] {
    return [...this.#checkpointers.map(({ track }) => track), this.#outside];
  }

  #trackOf(subscriber: ExplicitSubscriber | OutsideSubscriber): Track {
    return subscriber.kind === 'explicit' ? this.#explicit.track : this.#outside;
  }

  #awaitedOutsideLanes(): Lane[] {
    return [...this.#outside.lanes.values()].filter(
      ({ subscriber }) => subscriber.kind === 'outside' && !subscriber.pulled,
    );
  }

  readonly #createConsumer = (lane: Lane): Consumer => {
    const { subscriber, key } = lane;
    if (subscriber.kind === 'outside' || key === '') return new OutsideConsumer(this.#channel, lane);
    const grain = subscriber.kind === 'explicit' ? subscriber.grain : { type: subscriber.type, key };
    return new GrainConsumer(this.#channel, lane, subscriber, grain);
  };
}
