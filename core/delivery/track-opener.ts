import type { Lifetime } from '../lifetime.ts';
import type { Partition } from '../log/partition.ts';
import { startIn } from '../log/positions.ts';
import type { Membership } from '../membership/membership.ts';
import type { Logger } from '../ports/logger.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import { cursorOf } from '../subscriptions/cursors.ts';
import type { Declaration } from '../subscriptions/declaration.ts';
import { declare, firstOffsetOf } from '../subscriptions/declaration.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import type { ValueContext } from '../values/context.ts';
import type { Checkpoint } from './checkpoint.ts';
import { Checkpointer, lowestOffset } from './checkpoint.ts';
import type { ConsumerParts } from './consumer-parts.ts';
import { GrainConsumer } from './grain-consumer.ts';
import type { Consumer, Lane } from './lane.ts';
import { OutsideConsumer } from './outside-consumer.ts';
import type { Resumption } from './resumption.ts';
import { resume } from './resumption.ts';
import type { TrialQueue } from './suspects.ts';
import { Suspects } from './suspects.ts';
import type { Pressure } from './track.ts';
import { Track } from './track.ts';
import { UnroutedRecords } from './unrouted.ts';

export const EXPLICIT_TRACK = 'explicit';

export interface TrackParts {
  readonly records: Records;
  readonly membership: Pick<Membership, 'fence' | 'tracksOf'>;
  readonly pressure: Pressure;
  readonly trials: TrialQueue;
  readonly values: ValueContext;
  readonly lifetime: Lifetime;
  readonly logger: Logger;
}

/** Makes the tracks of one provider, each from where its checkpoint or its declaration says. */
export class TrackOpener {
  readonly #subscriptions: ProviderSubscriptions;
  readonly #consumerParts: ConsumerParts;
  readonly #parts: TrackParts;
  readonly #unrouted: UnroutedRecords;
  readonly #declarations = new Map<string, Declaration>();

  constructor(subscriptions: ProviderSubscriptions, consumerParts: ConsumerParts, parts: TrackParts) {
    this.#subscriptions = subscriptions;
    this.#consumerParts = consumerParts;
    this.#parts = parts;
    this.#unrouted = new UnroutedRecords(subscriptions, parts.logger);
  }

  /** Those that this silo can read. */
  get names(): string[] {
    return [...this.#subscriptions.implicit.map(({ id }) => id), EXPLICIT_TRACK];
  }

  /** Settles where each implicit subscription begins, if no silo has seen it before. The log is open. */
  async declare(): Promise<void> {
    const { name, provider, port, partitions } = this.#consumerParts.log;
    for (const router of this.#subscriptions.implicit) {
      const from = router.from ?? provider.from ?? 'earliest';
      const offsetIn = router.from === undefined ? port.firstOffset?.bind(port) : undefined;
      this.#declarations.set(
        router.id,
        await declare(this.#parts.records, name, router, partitions, { from, offsetIn }),
      );
    }
  }

  /** Where an implicit subscription began, if that was settled when it was first seen. */
  firstOffset(track: string, partition: number): number | undefined {
    return startIn(this.#declarations.get(track)?.starts ?? [], partition);
  }

  /** Takes a track over in the store. What it gives makes the track, which delivers once the silo has started. */
  async claim(name: string, partition: Partition): Promise<() => Checkpointer> {
    const { log, letters } = this.#consumerParts;
    const { number } = partition;
    const resumption = await resume({
      records: this.#parts.records,
      key: recordKeys.checkpoint(log.name, name, number),
      routesPrefix: recordKeys.routes(log.name, name, number),
      fence: this.#parts.membership.fence,
      partition,
      identity: log.identity,
      starting: !this.#parts.lifetime.started,
      router: this.#implicit(name),
      cursorOf: (grain) => this.#storedCursor(name, grain, number),
      firstOffset: () => this.#startOf(name, partition),
      onCut: (survives, reached) => log.recordCut(number, survives, reached),
      onLoss: (loss) => letters.recordLoss({ ...loss, provider: log.name }),
    });
    if (name === EXPLICIT_TRACK) await this.#subscriptions.explicit.refresh(number);
    return () => this.#open(name, partition, resumption);
  }

  /** The track that was made under this name is no longer read here. */
  closed(name: string, partition: number): void {
    if (name === EXPLICIT_TRACK) this.#subscriptions.explicit.detach(partition);
  }

  /** A track for this silo's listeners outside grains, from the partition's end. */
  forListeners(partition: Partition): Track {
    const { pressure, values } = this.#parts;
    const createConsumer = (lane: Lane): Consumer => new OutsideConsumer(this.#consumerParts, values, lane);
    return new Track(partition, this.#subscriptions.outside, partition.appender.knownEnd, pressure, createConsumer);
  }

  /** How far the tracks that only other silos hold have got, as far as the store knows. */
  async doneElsewhere(partition: number, holds: (name: string) => boolean): Promise<number> {
    const { records, membership } = this.#parts;
    const { provider } = this.#subscriptions;
    let offset = Number.POSITIVE_INFINITY;
    for (const name of membership.tracksOf(provider).filter((name) => !holds(name)))
      offset = Math.min(
        offset,
        lowestOffset(await records.get<Checkpoint>(recordKeys.checkpoint(provider, name, partition))),
      );
    return offset;
  }

  #implicit(name: string): ImplicitRouter | undefined {
    return this.#subscriptions.implicit.find(({ id }) => id === name);
  }

  async #storedCursor(track: string, grain: string, partition: number): Promise<number> {
    const { storage } = this.#consumerParts.catalog.type((this.#implicit(track) as ImplicitRouter).type);
    const stored = await storage.read(grain);
    return stored === undefined ? 0 : cursorOf(storage.format.decode(stored), track, partition);
  }

  /** Where a track begins that has no checkpoint. */
  async #startOf(track: string, partition: Partition): Promise<number> {
    const { layout, provider } = this.#consumerParts.log;
    const declaration = this.#declarations.get(track);
    if (declaration !== undefined) return firstOffsetOf(declaration, partition);
    // Subscriptions catch up by themselves in the partitions that they know, and get all of one that is added.
    if (partition.number >= layout.writtenPartitions) return 0;
    return (await partition.bounds())[(provider.from ?? 'earliest') === 'earliest' ? 'start' : 'end'];
  }

  #open(name: string, partition: Partition, { slot, routes, end, died }: Resumption): Checkpointer {
    const { log, retries } = this.#consumerParts;
    const { trials: queue, pressure, lifetime, logger } = this.#parts;
    const { explicit } = this.#subscriptions;
    const { number } = partition;
    const { saved } = slot;
    const own = routes ?? this.#implicit(name) ?? explicit.index;
    // One track looks out for unrouted records. If it can be an implicit one, the explicit one is spared a backlog.
    const router = name === this.names[0] && log.provider.encoding !== undefined ? this.#unrouted.addTo(own) : own;
    const save = (): Promise<void> => checkpointer.save();
    const suspects = new Suspects({ queue, attempts: retries.attempts, logger, partition: number, end, save }, saved);
    const track = new Track(partition, router, saved.offset, pressure, (lane) => this.#createConsumer(lane, suspects));
    const checkpointer: Checkpointer = new Checkpointer(slot, track, suspects, routes);
    if (name === EXPLICIT_TRACK) {
      explicit.attach(number, {
        catchUp: (id, from) => track.lagFrom(id, from),
        drop: (id) => track.drop(id),
        afterNextSave: (action) => checkpointer.afterNextSave(action),
      });
    }
    for (const [lane, offset] of saved.marks) track.lagFrom(lane, offset);
    if (saved.deaths?.some(([, , deaths]) => deaths > 1)) {
      const fields = {
        provider: log.name,
        partition: number,
        offset: lowestOffset(saved),
        type: this.#implicit(name)?.type,
      };
      logger.warn(
        fields,
        'Silos have died more than once with these events unfinished, so they now run one at a time.',
      );
    }
    lifetime.whenStarted(() => track.start(died ? save : undefined));
    return checkpointer;
  }

  #createConsumer(lane: Lane, suspects: Suspects): Consumer {
    const { subscriber, key } = lane;
    if (subscriber.kind === 'outside' || key === '')
      return new OutsideConsumer(this.#consumerParts, this.#parts.values, lane);
    const grain = subscriber.kind === 'explicit' ? subscriber.grain : { type: subscriber.type, key };
    return new GrainConsumer(this.#consumerParts, lane, subscriber, grain, suspects);
  }
}
