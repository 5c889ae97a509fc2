import { hasCode } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Ledger } from '../grains/ledger.ts';
import { Moved } from '../grains/moved.ts';
import type { Envelope } from '../log/envelope.ts';
import type { GrainSubscriber } from '../subscriptions/subscription.ts';
import { noteOf } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { batchLength } from '../wire/events.ts';
import type { ConsumerParts } from './consumer-parts.ts';
import { DeliveryRun } from './delivery-run.ts';
import type { Consumer, Lane } from './lane.ts';
import type { DeliveryRequest, OtherSilos } from './other-silos.ts';
import { Retries } from './retries.ts';
import type { Delivery } from './skipped-events.ts';
import { doubtAbout } from './skipped-events.ts';
import type { EndTrial, Suspects } from './suspects.ts';

const MAX_FORWARDED_EVENTS = 512;
/** A store that keeps a request waiting for this long is what holds up its grains. */
const SLOW_STORE_MS = 100;
const STALLED_STORE_MS = 500;
/** However busy the store is, a batch that another silo has had for this long is held up by something else. */
const SLOW_FORWARD_MS = 2000;

/** Keeps one delivery in a grain's mailbox for as long as its lane has events. Resting after a failure holds up no call. */
export class GrainConsumer implements Consumer, Delivery {
  readonly parts: ConsumerParts;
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
    parts: ConsumerParts,
    lane: Lane,
    subscriber: GrainSubscriber,
    grain: GrainAddress,
    source: Suspects | ((moved: Moved) => void),
  ) {
    this.parts = parts;
    this.lane = lane;
    this.subscriber = subscriber;
    this.grain = grain;
    this.#source = source;
  }

  /** Another silo waits for its batch, and a laggard for its commit before it reads on. */
  get patient(): boolean {
    return typeof this.#source !== 'function' && !this.lane.lagging;
  }

  /** Waiting for a store is back-pressure only if it is this grain's store, and that of every other lane of its track. */
  get slow(): boolean {
    const { stores, records } = this.parts.catalog.type(this.grain.type).storage;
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
    const { others, catalog } = this.parts;
    const source = this.#source;
    const forwarded = typeof source === 'function';
    if (restMs > 0) {
      this.#rest = setTimeout(() => {
        this.#rest = undefined;
        this.wake();
      }, restMs);
    } else if (!forwarded && source.includes(this.lane.key, event.entry.offset) && !event.fault && !this.#endTrial) {
      if (this.lane.taken === 0) this.#pauseFor(() => this.#beginTrial(source, event));
    } else if (others === undefined || (forwarded ? others.admits(this.grain) : others.isHere(this.grain))) {
      this.#at = catalog.host(this.grain);
      this.#at.enqueue(new DeliveryRun(this));
    } else if (forwarded) {
      source(new Moved());
    } else if (this.lane.taken === 0) {
      // Only once nothing awaits its commit here: if that failed, later events would have moved the cursor past it.
      void this.#forward(others, source);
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
    this.retries ??= new Retries(this.parts.retries, this.grain.type);
    return this.retries;
  }

  /** The grain's record says that it does not want the event. If that is in doubt, the lane pauses while it is looked into. */
  maySkip(ledger: Ledger, event: Envelope): boolean {
    const inquiry = doubtAbout(this, ledger, event);
    if (inquiry !== undefined) this.#pauseFor(inquiry);
    return inquiry === undefined;
  }

  close(): void {
    clearTimeout(this.#rest);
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
    const { key } = this.lane;
    const { offset } = event.entry;
    const verdict = suspects.verdict(key, offset);
    if (verdict !== undefined) {
      this.lane.condemnNext(verdict);
      return;
    }
    this.failures().isolate(offset, suspects.deathsOf(key, offset));
    this.#endTrial = await suspects.begin(key, offset, { provider: this.parts.log.name, grain: this.grain });
  }

  /** One batch at a time, so that a batch that is lost on the way is never overtaken. */
  async #forward(others: OtherSilos, suspects: Suspects): Promise<void> {
    const { lane } = this;
    this.#at = performance.now();
    // The track is still dealing its page, and more of it may be for this lane.
    await undefined;
    const events = lane.events.slice(0, batchLength(lane.events, 0, this.#endTrial ? 1 : MAX_FORWARDED_EVENTS));
    const host = others.hostOf(this.grain);
    let died = false;
    lane.take(events.length);
    try {
      const request: DeliveryRequest = {
        operation: 'deliver',
        payload: noteOf(this.subscriber, events),
        provider: this.parts.log.name,
        events,
      };
      const confirmed = (await others.send(this.grain, request)) as number;
      this.retries?.succeeded();
      lane.giveBack(events.length - confirmed);
      lane.confirm(confirmed);
    } catch (error) {
      lane.giveBack();
      this.failures().trouble(error);
      died = hasCode(error, 'SILO_LOST') && (await others.hasDied(host));
      if (died) suspects.died(lane.key, events[0]?.entry.offset ?? 0);
    }
    this.ended(died);
  }
}
