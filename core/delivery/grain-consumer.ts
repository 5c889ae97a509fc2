import type { Cluster } from '../cluster/cluster.ts';
import { hasCode, MillraceError, quote } from '../errors.ts';
import type { GrainRecord } from '../grains/grain-record.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Ledger } from '../grains/ledger.ts';
import { Moved } from '../grains/moved.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Partition } from '../log/partition.ts';
import { type GrainSubscriber, isSubscribed, noteOf } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { ignore } from '../waiting.ts';
import { batchLength } from '../wire/events.ts';
import type { Channel } from './channel.ts';
import { DeliveryRun } from './delivery-run.ts';
import type { DurableChannel } from './durable-channel.ts';
import type { Consumer, Lane } from './lane.ts';
import { letterFor } from './letter.ts';
import { Retries } from './retries.ts';
import type { EndTrial, Suspects } from './suspects.ts';

const MAX_FORWARDED_EVENTS = 512;
/** A store that keeps a request waiting for this long is what holds up its grains. */
const SLOW_STORE_MS = 100;
const STALLED_STORE_MS = 500;
/** However busy the store is, a batch that another silo has had for this long is held up by something else. */
const SLOW_FORWARD_MS = 2000;

/** Keeps one delivery in a grain's mailbox for as long as its lane has events. Resting after a failure holds up no call. */
export class GrainConsumer implements Consumer {
  readonly channel: Channel;
  readonly lane: Lane;
  readonly subscriber: GrainSubscriber;
  readonly grain: GrainAddress;
  readonly handling = false;
  /** Missing until something goes wrong. */
  retries: Retries | undefined;

  /** For a lane that another silo has forwarded, a function: if the grain moves on, its events go back and not further. */
  readonly #source: Suspects | ((moved: Moved) => void);
  /** Where the delivery that is queued or running is. A number is the time at which it went to another silo. */
  #at: GrainHost | number | 'paused' | undefined;
  #rest: NodeJS.Timeout | undefined;
  #endTrial: EndTrial | undefined;

  constructor(
    channel: Channel,
    lane: Lane,
    subscriber: GrainSubscriber,
    grain: GrainAddress,
    source: Suspects | ((moved: Moved) => void),
  ) {
    this.channel = channel;
    this.lane = lane;
    this.subscriber = subscriber;
    this.grain = grain;
    this.#source = source;
  }

  /** Another silo waits for its batch, and a laggard for its commit before it reads on. */
  get patient(): boolean {
    return typeof this.#source !== 'function' && this.lane.lagFrom === undefined;
  }

  /** Waiting for a store is back-pressure only if it is this grain's store, and that of every other lane of its track. */
  get slow(): boolean {
    const { stores, catalog } = this.channel.services;
    const records = catalog.typeNamed(this.grain.type)?.records ?? stores.homeOf(this.grain.type);
    const shared = this.subscriber.kind === 'implicit' || stores.all.length === 1;
    const at = this.#at;
    if (!shared && records.struggling(STALLED_STORE_MS)) return true;
    if (this.#rest !== undefined)
      return !(this.retries?.troubled && hasCode(this.retries.obstacle, 'STORE_UNAVAILABLE') && records.outage.ongoing);
    if (typeof at === 'number')
      return !records.struggling(performance.now() - at < SLOW_FORWARD_MS ? SLOW_STORE_MS : SLOW_FORWARD_MS);
    return at !== 'paused' && (at?.running !== undefined || at?.ledger?.outboxFull === true);
  }

  wake(): void {
    if (this.#at !== undefined || this.#rest !== undefined) return;
    const event = this.lane.next;
    if (event === undefined) return;
    const restMs = this.retries?.takeRestMs(event.entry.offset) ?? 0;
    const { cluster, catalog } = this.channel.services;
    const source = this.#source;
    const guest = typeof source === 'function';
    if (restMs > 0) {
      this.#rest = setTimeout(() => {
        this.#rest = undefined;
        this.wake();
      }, restMs);
    } else if (!guest && source.includes(this.lane.key, event.entry.offset) && !event.fault && !this.#endTrial) {
      if (this.lane.taken === 0) this.#pauseFor(() => this.#beginTrial(source, event));
    } else if (cluster === undefined || (guest ? cluster.admits(this.grain) : cluster.isHere(this.grain))) {
      this.#at = catalog.host(this.grain);
      this.#at.enqueue(new DeliveryRun(this));
    } else if (guest) {
      source(new Moved());
    } else if (this.lane.taken === 0) {
      // Only once nothing awaits its commit here: if that failed, later events would have moved the cursor past it.
      void this.#forward(cluster, source);
    }
  }

  /** The delivery has left the mailbox. */
  ended(died = false): void {
    if (this.#at === 'paused') return;
    this.#at = undefined;
    this.#endTrial?.(died);
    this.#endTrial = undefined;
    this.wake();
  }

  /** The grain could not be loaded or activated. */
  refused(error: unknown): void {
    const offset = this.lane.next?.entry.offset;
    if (error instanceof Moved && typeof this.#source === 'function') this.#source(error);
    if (offset !== undefined) this.failures().failed(offset, offset, error);
  }

  failures(): Retries {
    this.retries ??= new Retries(this.channel.services, this.grain.type);
    return this.retries;
  }

  /**
   * The grain's record says that it does not want the event. That is believed unless the record is missing altogether,
   * or has counted more than the log is known to hold. Otherwise the lane pauses while that is looked into.
   */
  maySkip({ record, blank }: Ledger, event: Envelope): boolean {
    const { id } = this.subscriber;
    const { partition } = event.origin;
    const cursor = record.cursor(id, partition);
    const source = this.#partitionOf(event);
    if (blank && !isSubscribed(record, this.subscriber)) {
      if (this.lane.taken === 0) this.#pauseFor(() => this.#fileOrphan(event));
    } else if (source && cursor > source.appender.knownEnd && record.cursorEpoch(id, partition) === undefined) {
      this.#pauseFor(() => this.#checkCursor(source, cursor, event));
    } else {
      return true;
    }
    return false;
  }

  /** The grain has counted all up to this event. */
  moveCursor(record: GrainRecord, event: Envelope): void {
    const { id } = this.subscriber;
    const { offset, epoch } = event.entry;
    const { partition } = event.origin;
    const before = epoch === undefined ? undefined : record.cursorEpoch(id, partition);
    // No checkpoint need have got as far as this grain, so only it may know of a loss.
    if (before !== undefined && before !== epoch)
      this.channel.surviving([[partition, record.cursor(id, partition)]], [[partition, before]]).catch(ignore);
    record.moveCursor(id, partition, offset + 1, epoch);
  }

  close(): void {
    clearTimeout(this.#rest);
  }

  #partitionOf({ origin }: Envelope): Partition | undefined {
    return (this.channel as DurableChannel).readers[origin.partition]?.partition;
  }

  #pauseFor(task: () => Promise<void>): void {
    this.#at = 'paused';
    void task()
      .catch((error: unknown) => this.failures().trouble(error))
      .then(() => {
        this.#at = undefined;
        if (this.lane.closed) this.ended();
        else this.wake();
      });
  }

  async #beginTrial(suspects: Suspects, event: Envelope): Promise<void> {
    const { key, events } = this.lane;
    const { offset } = event.entry;
    const verdict = suspects.verdict(key, offset);
    if (verdict !== undefined) {
      events[0] = event.withFault(verdict);
      return;
    }
    this.failures().isolate(offset, suspects.deathsOf(key, offset));
    this.#endTrial = await suspects.begin(key, offset, { provider: this.channel.name, grain: this.grain });
  }

  /** The letter does not go through the grain's record, which would then no longer be seen to be missing. */
  async #fileOrphan(event: Envelope): Promise<void> {
    const { channel, lane, subscriber, grain } = this;
    const message = `The record of ${grain.type} ${quote(grain.key)}, which holds this subscription, is in none of this silo's stores for it. Has its store been changed or removed?`;
    const orphan = event.withFault(new MillraceError('NOT_FOUND', message));
    await channel.services.letters.file(letterFor(channel.name, subscriber, grain.key, orphan, undefined));
    lane.taken++;
    lane.confirm(1);
  }

  async #checkCursor(partition: Partition, cursor: number, { entry }: Envelope): Promise<void> {
    const { end } = await partition.bounds();
    if (cursor <= end) return;
    const { identity } = this.channel as DurableChannel;
    // Nothing shows where the loss began, so all that this grain would have skipped is taken for new.
    await identity.foundShort(partition.number, Math.min(end, entry.offset));
    const reason = `${this.grain.type} ${quote(this.grain.key)} has counted more of partition ${partition.number} than it holds`;
    partition.giveUp(identity.refusal(reason));
    throw partition.failure;
  }

  /** One batch at a time, so that a batch that is lost on the way is never overtaken. */
  async #forward(cluster: Cluster, suspects: Suspects): Promise<void> {
    const { lane } = this;
    this.#at = performance.now();
    // The track is still dealing its page, and more of it may be for this lane.
    await undefined;
    const events = lane.events.slice(0, batchLength(lane.events, 0, this.#endTrial ? 1 : MAX_FORWARDED_EVENTS));
    const host = cluster.hostOf(this.grain);
    let died = false;
    lane.taken = events.length;
    try {
      const request = {
        operation: 'deliver',
        payload: noteOf(this.subscriber, events),
        provider: this.channel.name,
        events,
      } as const;
      lane.taken = (await cluster.routes.send(this.grain, request)) as number;
      this.retries?.succeeded();
      lane.confirm(lane.taken);
    } catch (error) {
      lane.taken = 0;
      this.failures().trouble(error);
      died = hasCode(error, 'SILO_LOST') && (await cluster.hasDied(host));
      if (died) suspects.died(lane.key, events[0]?.entry.offset ?? 0);
    }
    this.ended(died);
  }
}
