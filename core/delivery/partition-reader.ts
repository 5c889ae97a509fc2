import type { Partition } from '../log/partition.ts';
import { startIn } from '../log/positions.ts';
import { recordKeys } from '../storage/layout.ts';
import type { OutsideSubscriber } from '../subscriptions/subscription.ts';
import { allFinished, coalesce, ignore, until } from '../waiting.ts';
import { type Checkpoint, Checkpointer, lowestOffset } from './checkpoint.ts';
import type { DurableChannel } from './durable-channel.ts';
import { GrainConsumer } from './grain-consumer.ts';
import type { Consumer, Lane } from './lane.ts';
import { OutsideConsumer } from './outside-consumer.ts';
import { resume } from './resumption.ts';
import { Suspects } from './suspects.ts';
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
  readonly #outsiders = new Map<string, OutsideSubscriber>();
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

  get holdsAll(): boolean {
    return this.#held.size > this.#channel.implicit.length;
  }

  /** For a silo that runs alone. Calls share a run. */
  readonly acquireAll: () => Promise<void> = coalesce(async () => {
    await allFinished(this.trackNames.filter((name) => !this.holds(name)).map((name) => this.acquire(name)));
  });

  /** Resumes a track from its checkpoint. It delivers nothing until the silo's start has succeeded. */
  async acquire(name: string): Promise<void> {
    const channel = this.#channel;
    const { services, implicit, explicit, name: provider } = channel;
    const { partition } = this;
    const { number } = partition;
    if (partition.failure !== undefined) throw partition.failure;
    const drops = this.#drops;
    const subscription = implicit.find(({ id }) => id === name);
    const { slot, routes, end } = await resume({
      records: services.records,
      key: recordKeys.checkpoint(provider, name, number),
      routesPrefix: recordKeys.routes(provider, name, number),
      fence: services.ownership.fence,
      partition,
      router: subscription,
      firstOffset: () => channel.startOf(name, partition),
      onCut: (survives, reached) => channel.recordCut(number, survives, reached),
      onLoss: (loss) => services.letters.recordLoss({ ...loss, provider }),
    });
    if (name === EXPLICIT_TRACK) await explicit.refresh(number);
    if (this.#halted || drops !== this.#drops) return;
    const own = routes ?? subscription ?? explicit.index;
    // One track looks out for strays. Where it can be an implicit one, the explicit one is spared reading a backlog.
    const router =
      name === this.trackNames[0] && channel.provider.encoding !== undefined ? channel.strays.addTo(own) : own;
    const { saved } = slot;
    const { trials: queue, settings, logger } = services;
    const save = (): Promise<void> => checkpointer.save();
    const suspects = new Suspects(
      { queue, attempts: settings.retry.attempts, logger, partition: number, end, save },
      saved,
    );
    const track = new Track(partition, router, saved.offset, (lane) => this.#createConsumer(lane, suspects));
    const checkpointer: Checkpointer = new Checkpointer(slot, track, suspects, routes);
    this.#held.set(name, checkpointer);
    if (name === EXPLICIT_TRACK) {
      explicit.attach(number, {
        catchUp: (id, from) => track.lagFrom(id, from),
        drop: (id) => track.drop(id),
        afterNextSave: (action) => checkpointer.afterNextSave(action),
      });
    }
    for (const [lane, offset] of saved.marks) track.lagFrom(lane, offset);
    if (saved.deaths?.some(([, , deaths]) => deaths > 1)) {
      const fields = { provider, partition: number, offset: lowestOffset(saved), type: subscription?.type };
      logger.warn(
        fields,
        'Silos have died more than once with these events unfinished, so they now run one at a time.',
      );
    }
    services.whenStarted(() => track.start(saved.deaths && save));
  }

  async release(name: string): Promise<void> {
    const checkpointer = this.#held.get(name);
    if (checkpointer === undefined) return;
    const { track } = checkpointer;
    this.#letGo(name);
    await until(
      () => [...track.lanes.values()].every((lane) => lane.taken === 0),
      AbortSignal.timeout(RELEASE_WAIT_MS),
    ).catch(ignore);
    await checkpointer.save();
  }

  dropAll(): void {
    this.#drops++;
    for (const name of this.#held.keys()) this.#letGo(name);
  }

  /** The log has lost all from `end` on. Tracks are taken up afresh, and listeners go back to there. */
  cutAt(end: number): void {
    this.dropAll();
    const listeners = [...this.#outsiders.values()].map((each) => [each, this.progressOf(each)] as const);
    this.#outside?.halt();
    this.#outside = undefined;
    for (const [subscriber, offset] of listeners) this.join(subscriber, Math.min(offset, end));
  }

  join(subscriber: OutsideSubscriber, from: number = startIn(subscriber.starts, this.partition.number) ?? 0): void {
    const { partition } = this;
    this.#outsiders.set(subscriber.id, subscriber);
    if (this.#outside === undefined) {
      const createConsumer = (lane: Lane): Consumer => new OutsideConsumer(this.#channel, lane);
      this.#outside = new Track(partition, this.#channel.outside, partition.appender.knownEnd, createConsumer);
      if (this.#halted) this.#outside.halt();
      else this.#outside.start();
    }
    this.#outside.lagFrom(subscriber.id, from);
  }

  leave(subscriber: OutsideSubscriber): void {
    this.#outside?.drop(subscriber.id);
    if (!this.#outsiders.delete(subscriber.id) || this.#outsiders.size > 0) return;
    this.#outside?.halt();
    this.#outside = undefined;
  }

  progressOf({ id, starts, epochs = [] }: OutsideSubscriber): number {
    const { number, lineage } = this.partition;
    const track = this.#outside;
    // A start that the log has lost since is no longer a place that the subscriber has reached.
    const lost = lineage.cuts > 0 && startIn(epochs, number) !== lineage.epoch;
    return Math.max(track?.lanes.get(id)?.resumeAt ?? track?.position ?? 0, lost ? 0 : (startIn(starts, number) ?? 0));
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
    // A silo that runs alone reads every track, unless its partition cannot be reached.
    if (this.#channel.services.cluster === undefined && !this.holdsAll) return false;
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

  #letGo(name: string): void {
    this.#held.get(name)?.track.halt();
    this.#held.delete(name);
    if (name === EXPLICIT_TRACK) this.#channel.explicit.detach(this.partition.number);
  }

  #createConsumer(lane: Lane, suspects: Suspects): Consumer {
    const { subscriber, key } = lane;
    if (subscriber.kind === 'outside' || key === '') return new OutsideConsumer(this.#channel, lane);
    const grain = subscriber.kind === 'explicit' ? subscriber.grain : { type: subscriber.type, key };
    return new GrainConsumer(this.#channel, lane, subscriber, grain, suspects);
  }
}
