import { recordKeys } from '../storage/layout.ts';
import type { DurableChannel } from '../streams/durable-channel.ts';
import { type ExplicitSubscriber, type OutsideSubscriber, startIn } from '../subscriptions/subscription.ts';
import { allFinished, coalesce, ignore, until } from '../waiting.ts';
import { type Checkpoint, Checkpointer, lowestOffset } from './checkpoint.ts';
import { GrainConsumer } from './grain-consumer.ts';
import type { Consumer, Lane } from './lane.ts';
import { OutsideConsumer } from './outside-consumer.ts';
import { type Partition, shrunk } from './partition.ts';
import { Track } from './track.ts';

export const EXPLICIT_TRACK = 'explicit';
/** How long a track that is changing hands waits for its deliveries, so that its next reader need not repeat them. */
const RELEASE_WAIT_MS = 1000;

/** The tracks of one partition that this silo reads, with their checkpoints. */
export class PartitionReader {
  readonly partition: Partition;
  readonly #channel: DurableChannel;
  readonly #held = new Map<string, Checkpointer>();
  /** Each silo reads for its own listeners, whoever holds the partition, and only while it has some. */
  #outside: Track | undefined;
  readonly #outsiders = new Set<string>();
  /** Rises when all tracks are dropped, so that one that was being taken up at that moment is dropped too. */
  #drops = 0;
  #halted = false;
  #reported = -1;

  constructor(channel: DurableChannel, partition: Partition) {
    this.#channel = channel;
    this.partition = partition;
  }

  get trackNames(): string[] {
    return [...this.#channel.implicit.map(({ id }) => id), EXPLICIT_TRACK];
  }

  track(name: string): Track | undefined {
    return this.#held.get(name)?.track;
  }

  holds(name: string): boolean {
    return this.#held.has(name);
  }

  async acquireAll(): Promise<void> {
    await allFinished(this.trackNames.filter((name) => !this.holds(name)).map((name) => this.acquire(name)));
  }

  /** Resumes a track from its checkpoint. */
  async acquire(name: string): Promise<void> {
    const { services, implicit, explicit, name: provider } = this.#channel;
    const { number } = this.partition;
    const { fence } = services.ownership;
    const drops = this.#drops;
    const { start } = await this.partition.bounds();
    const first = { offset: this.#channel.firstOffset(name, number) ?? start, marks: [] };
    const key = recordKeys.checkpoint(provider, name, number);
    // Writing it back under our fence shuts out its last reader, whatever that one still believes.
    const saved = (await services.records.update<Checkpoint>(key, (stored) => stored ?? first, fence)) as Checkpoint;
    const { end } = await this.partition.bounds();
    if (saved.offset > end) throw shrunk(number, saved.offset, end);
    if (name === EXPLICIT_TRACK) await explicit.refresh(number);
    if (this.#halted || drops !== this.#drops) return;

    const own = implicit.find(({ id }) => id === name) ?? explicit.index;
    // One track looks out for strays. Where it can be an implicit one, the explicit one is spared reading a backlog.
    const router =
      name === this.trackNames[0] && this.#channel.provider.encoding !== undefined
        ? this.#channel.strays.addTo(own)
        : own;
    const track = new Track(this.partition, router, saved.offset, this.#createConsumer);
    this.#held.set(name, new Checkpointer(services.records, key, fence, track, saved));
    if (name === EXPLICIT_TRACK) for (const subscriber of explicit.unloadedIn(number)) this.join(subscriber);
    for (const [lane, offset] of saved.marks) track.lagFrom(lane, offset);
    track.start();
  }

  async release(name: string): Promise<void> {
    const checkpointer = this.#held.get(name);
    if (checkpointer === undefined) return;
    const { track } = checkpointer;
    track.halt();
    this.#held.delete(name);
    await until(
      () => [...track.lanes.values()].every((lane) => lane.taken === 0),
      AbortSignal.timeout(RELEASE_WAIT_MS),
    ).catch(ignore);
    await checkpointer.save();
  }

  dropAll(): void {
    this.#drops++;
    for (const { track } of this.#held.values()) track.halt();
    this.#held.clear();
  }

  join(subscriber: ExplicitSubscriber | OutsideSubscriber): void {
    const { number, appender } = this.partition;
    const from = startIn(subscriber.starts, number) ?? 0;
    if (subscriber.kind === 'explicit') {
      const checkpointer = this.#held.get(EXPLICIT_TRACK);
      checkpointer?.track.lagFrom(subscriber.id, from);
      checkpointer?.afterNextSave(() => this.#channel.explicit.markLoaded(subscriber.id, number));
      return;
    }
    this.#outsiders.add(subscriber.id);
    if (this.#outside === undefined) {
      this.#outside = new Track(this.partition, this.#channel.outside, appender.knownEnd, this.#createConsumer);
      if (this.#halted) this.#outside.halt();
      else this.#outside.start();
    }
    this.#outside?.lagFrom(subscriber.id, from);
  }

  leave(subscriber: ExplicitSubscriber | OutsideSubscriber): void {
    (subscriber.kind === 'explicit' ? this.#held.get(EXPLICIT_TRACK)?.track : this.#outside)?.drop(subscriber.id);
    if (!this.#outsiders.delete(subscriber.id) || this.#outsiders.size > 0) return;
    this.#outside?.halt();
    this.#outside = undefined;
  }

  progressOf({ id, starts }: OutsideSubscriber): number {
    const track = this.#outside;
    return Math.max(
      track?.lanes.get(id)?.resumeAt ?? track?.position ?? 0,
      startIn(starts, this.partition.number) ?? 0,
    );
  }

  /** The grains are done with all before this, in the tracks that this silo holds. */
  get doneTo(): number {
    let offset = Number.POSITIVE_INFINITY;
    for (const { track } of this.#held.values()) {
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
    if (this.#tracks().some((track) => track.position < end)) return false;
    return (
      [...this.#held.values()].every(({ track }) => track.lanes.size === 0) && this.#awaitedOutsideLanes().length === 0
    );
  }

  get quiet(): boolean {
    return !this.#awaitedOutsideLanes().some((lane) => lane.consumer.handling);
  }

  halt(): void {
    this.#halted = true;
    for (const track of this.#tracks()) track.halt();
  }

  /** A `thorough` one also waits for the log to hear of the progress, which is only for monitoring and may fail. */
  async checkpoint(thorough: boolean): Promise<void> {
    await allFinished([...this.#held.values()].map((checkpointer) => checkpointer.save()));
    const reporting = this.#report().catch(ignore);
    if (thorough) await reporting;
  }

  /** The holder of the explicit track speaks for the partition, and so also for tracks that only other silos can read. */
  readonly #report = coalesce(async () => {
    const { log, name: provider, services } = this.#channel;
    const { number } = this.partition;
    if (log.reportProgress === undefined) return;
    if (!this.holds(EXPLICIT_TRACK)) {
      this.#reported = -1;
      return;
    }
    let offset = Math.min(...[...this.#held.values()].map(({ doneTo }) => doneTo));
    if (offset === this.#reported) return;
    for (const name of services.ownership.tracksOf(provider).filter((name) => !this.holds(name))) {
      const saved = await services.records.get<Checkpoint>(recordKeys.checkpoint(provider, name, number));
      offset = Math.min(offset, lowestOffset(saved));
    }
    if (offset !== this.#reported) await log.reportProgress(number, offset);
    this.#reported = offset;
  });

  #tracks(): Track[] {
    return [
      ...[...this.#held.values()].map(({ track }) => track),
      ...(this.#outside === undefined ? [] : [this.#outside]),
    ];
  }

  #awaitedOutsideLanes(): Lane[] {
    return [...(this.#outside?.lanes.values() ?? [])].filter(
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
