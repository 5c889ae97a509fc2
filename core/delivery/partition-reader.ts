import type { Partition } from '../log/partition.ts';
import { startIn } from '../log/positions.ts';
import type { Log } from '../ports/log.ts';
import type { OutsideSubscriber } from '../subscriptions/subscription.ts';
import { allFinished, coalesce, ignore, until } from '../waiting.ts';
import type { Checkpointer } from './checkpoint.ts';
import type { Lane } from './lane.ts';
import type { Track } from './track.ts';
import type { TrackOpener } from './track-opener.ts';
import { EXPLICIT_TRACK } from './track-opener.ts';

/** How long a track that is changing hands waits for its deliveries, so that its next reader need not repeat them. */
const RELEASE_WAIT_MS = 1000;

/** The tracks of one partition that this silo reads, with their checkpoints. */
export class PartitionReader {
  readonly partition: Partition;
  readonly #opener: TrackOpener;
  readonly #log: Pick<Log, 'reportProgress'>;
  readonly #held = new Map<string, Checkpointer>();
  /** Each silo reads for its own listeners, whoever holds the partition, and only while it has some. */
  #outside: Track | undefined;
  readonly #outsiders = new Map<string, OutsideSubscriber>();
  /** Rises when all tracks are dropped, so that one that was being taken up at that moment is dropped too. */
  #drops = 0;
  #halted = false;
  #reported = -1;

  constructor(partition: Partition, opener: TrackOpener, log: Pick<Log, 'reportProgress'>) {
    this.#opener = opener;
    this.#log = log;
    this.partition = partition;
  }

  get trackNames(): string[] {
    return this.#opener.names;
  }

  track(name: string): Track | undefined {
    return this.#held.get(name)?.track;
  }

  holds(name: string): boolean {
    return this.#held.has(name);
  }

  get holdsAll(): boolean {
    return this.#held.size === this.trackNames.length;
  }

  /** For a silo that runs alone. Calls share a run. */
  readonly acquireAll: () => Promise<void> = coalesce(async () => {
    await allFinished(this.trackNames.filter((name) => !this.holds(name)).map((name) => this.acquire(name)));
  });

  /** Resumes a track from its checkpoint. It delivers nothing until the silo's start has succeeded. */
  async acquire(name: string): Promise<void> {
    if (this.partition.failure !== undefined) throw this.partition.failure;
    const drops = this.#drops;
    const open = await this.#opener.claim(name, this.partition);
    if (!this.#halted && drops === this.#drops) this.#held.set(name, open());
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
    this.#outsiders.set(subscriber.id, subscriber);
    if (this.#outside === undefined) {
      this.#outside = this.#opener.forListeners(this.partition);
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
      (sum, { lanes }) => sum + [...lanes.values()].filter((lane) => lane.lagging).length,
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
    const log = this.#log;
    const { number } = this.partition;
    if (log.reportProgress === undefined) return;
    if (!this.holds(EXPLICIT_TRACK)) {
      this.#reported = -1;
      return;
    }
    let offset = Math.min(...[...this.#held.values()].map(({ doneTo }) => doneTo));
    if (offset === this.#reported) return;
    offset = Math.min(offset, await this.#opener.doneElsewhere(number, (name) => this.holds(name)));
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
    this.#opener.closed(name, this.partition.number);
  }
}
