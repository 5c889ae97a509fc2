import { hasCode } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import type { CommitWaiter, Ledger } from '../grains/ledger.ts';
import { ActivateTurn } from '../grains/lifecycle-turns.ts';
import { Work } from '../grains/work.ts';
import { uniqueId } from '../hashing.ts';
import { carriedBy, carryingId, causeInId, derivedId, type TimedCause } from '../history/publish-names.ts';
import type { Envelope } from '../log/envelope.ts';
import type { StreamId } from '../ports/log.ts';
import { hasCounted } from '../subscriptions/cursors.ts';
import { isSubscribed, SUBSCRIPTIONS } from '../subscriptions/record-sections.ts';
import type { Occasion } from '../subscriptions/resubscribing.ts';
import { isThenable } from '../waiting.ts';
import type { GrainConsumer } from './grain-consumer.ts';
import type { Lane } from './lane.ts';
import { letterFor } from './letter.ts';
import type { LetterEffect } from './letter-store.ts';
import { observersOf } from './observers.ts';
import { countUpTo } from './skipped-events.ts';
import { itemSpan, MAX_RUN_EVENTS } from './spans.ts';

/** A run ends early past these, so that calls get in between, and a throw has little to redo. */
const MAX_RUN_MS = 20;
const EVENTS_BETWEEN_CLOCK_CHECKS = 8;
const MAX_RUN_EFFECT_BYTES = 256 * 1024;

/** The event that a turn subscribes because of, if there is one. */
export function occasionOf(turn: Work): Occasion | undefined {
  const run = turn instanceof ActivateTurn ? turn.trigger : turn;
  return run instanceof DeliveryRun ? run.occasion(run !== turn) : undefined;
}

/**
 * One turn that takes a run of a lane's events. The cursor moves in the same record as the state and the outbox, so
 * an event that is delivered again finds itself already counted.
 */
export class DeliveryRun extends Work implements CommitWaiter {
  readonly #consumer: GrainConsumer;
  readonly #lane: Lane;
  /** How many events it ended with. While it runs, its lane keeps count. */
  #count = 0;
  /** Its events went to the handler, and were not just passed over. */
  #handled = false;
  /** Its event has failed before, and so gets the turn to itself. */
  #alone = false;
  #batched = false;
  /** How many events the running handler has published, and how many subscriptions it has made. */
  #published = 0;
  #subscribed = 0;

  constructor(consumer: GrainConsumer) {
    super();
    this.#consumer = consumer;
    this.#lane = consumer.lane;
  }

  override get isRequest(): boolean {
    return false;
  }

  get patient(): boolean {
    return this.#consumer.patient;
  }

  override get title(): string {
    return `The handler of ${this.#lane.events[0]?.entry.namespace}`;
  }

  override needsActivation(ledger: Ledger): boolean {
    const event = this.#lane.next;
    return event !== undefined && this.#isWanted(ledger, event) && !this.#isDead(event);
  }

  override start(host: GrainHost): void {
    if (this.needsActivation(this.ledger))
      this.#handle(host, this.#lane.events.length > this.#lane.taken + 1 ? performance.now() : 0, false);
    else this.#passOver(host);
  }

  /** The grain could not be loaded or activated, or its handler has timed out. */
  override fail(error: unknown): void {
    if (this.#lane.runLength > 0) {
      this.#blame(error);
      this.#acknowledge();
    } else {
      this.#consumer.refused(error);
    }
    this.#consumer.ended();
  }

  committed(): void {
    const { parts, grain, retries } = this.#consumer;
    const monitor = this.#handled ? parts.monitors.current : undefined;
    monitor?.delivered(grain, parts.log.name, this.#count, Date.now() - (this.#lane.events[0]?.entry.timestamp ?? 0));
    retries?.succeeded();
    this.#lane.confirm(this.#count);
    this.#consumer.wake();
  }

  lost(error: unknown): void {
    this.#lane.giveBack();
    this.#consumer.failures().trouble(error);
    this.#consumer.wake();
  }

  /** Makes the ids of what the running handler publishes to a stream, unless a restore has no use for them. */
  idsFor({ namespace, key }: StreamId, outlivesStore: boolean): (() => string) | undefined {
    if (!outlivesStore && !this.#consumer.parts.republishing.active) return undefined;
    const event = this.#lane.firstSuspect as Envelope;
    if (outlivesStore) return () => derivedId(this.#causeOf(event, this.#published++), namespace, key);
    return () => carryingId(this.#causeOf(event, this.#published++));
  }

  /** For a subscription that the running handler makes, or the activation that this run waits for. */
  occasion(activating: boolean): Occasion | undefined {
    const event = activating ? this.#lane.next : this.#lane.firstSuspect;
    if (event === undefined) return undefined;
    const provider = this.#consumer.parts.log.name;
    const cause = this.#causeOf(event, `${activating ? 'activation' : 'subscription'} ${this.#subscribed++}`);
    return { provider, partition: event.origin.partition, offset: event.entry.offset, cause };
  }

  /** The grain's key is no part of it: an event has one grain for each subscription, whatever a deploy maps it to. */
  #causeOf({ entry, origin }: Envelope, deed: string | number): TimedCause {
    const { subscriber, parts } = this.#consumer;
    const own = causeInId(subscriber.id);
    const carried = parts.log.outlivesStore ? undefined : carriedBy(entry);
    const event = carried?.name ?? `${origin.partition} ${entry.offset} ${entry.epoch ?? ''} ${entry.timestamp}`;
    // Another time, a batch may hold other events.
    const variant = this.#batched ? uniqueId() : own.variant + (carried?.variant ?? '');
    return { name: `${own.name} ${event} ${deed}`, variant, time: carried?.time ?? entry.timestamp };
  }

  #isWanted({ record }: Ledger, event: Envelope): boolean {
    const { subscriber, parts } = this.#consumer;
    return isSubscribed(record, subscriber) && !hasCounted(record, subscriber.id, event, parts.log.identity);
  }

  #isDead(event: Envelope): boolean {
    return event.fault !== undefined || this.#consumer.retries?.isExhausted(event.entry.offset) === true;
  }

  /** Goes past repeats, or files a dead letter. Neither runs the grain's code, which may be what is broken. */
  #passOver(host: GrainHost): void {
    const lane = this.#lane;
    const first = lane.next;
    if (first !== undefined && !this.#isWanted(this.ledger, first) && !this.#consumer.maySkip(this.ledger, first)) {
      this.#finish(host);
      return;
    }
    while (lane.next !== undefined && !this.#isWanted(this.ledger, lane.next)) lane.takeForRun(1);
    lane.spareRun();
    try {
      if (lane.runLength === 0 && first !== undefined) {
        const { parts, subscriber, grain, retries } = this.#consumer;
        lane.takeForRun(1);
        this.draft().stage<LetterEffect>([
          { kind: 'file-letter', letter: letterFor(parts.log.name, subscriber, grain.key, first, retries) },
        ]);
        this.keepChanges();
      }
    } catch (error) {
      this.#undo();
      this.#consumer.failures().trouble(error);
    }
    this.#finish(host);
  }

  /** It is not an async function, since most handlers answer at once and one would be much of a short run's cost. */
  #handle(host: GrainHost, began: number, resumed: boolean): void {
    if (this.host === undefined) return;
    try {
      for (let more = !resumed || this.#mayGoOn(began, true); more; more = this.#mayGoOn(began, false)) {
        const result = this.#deliverNext(host);
        if (isThenable(result)) {
          this.#resumeAfter(result, host, began);
          return;
        }
        if (this.host === undefined) return;
      }
      // If the state cannot be stored, any event that changed it may be the cause.
      this.#lane.suspectRun();
      this.keepChanges();
    } catch (error) {
      this.#threw(host, error);
      return;
    }
    this.#finish(host);
  }

  #resumeAfter(result: PromiseLike<unknown>, host: GrainHost, began: number): void {
    Promise.resolve(this.follow(result)).then(
      () => this.#handle(host, began, true),
      (error: unknown) => this.#threw(host, error),
    );
  }

  #threw(host: GrainHost, error: unknown): void {
    if (this.host === undefined) return;
    this.#blame(error);
    this.#finish(host);
  }

  /** Hands the next event, or batch, to its handler. */
  #deliverNext(host: GrainHost): unknown {
    const { parts, subscriber, retries } = this.#consumer;
    const { events, taken: index } = this.#lane;
    const event = events[index] as Envelope;
    const { namespace, offset } = event.entry;
    this.#handled = true;
    this.#alone = retries?.goesAlone(offset) === true;
    this.since = 0;
    this.#published = this.#subscribed = 0;
    this.#lane.takeForRun(1);
    const observation = observersOf(host).observationFor(parts.log.name, namespace, subscriber.name);
    this.timeoutMs = observation.timeoutMs;
    this.context = event.context;
    this.#batched = observation.takesBatches;
    const count = this.#batched && !this.#alone ? itemSpan(events, index, this.#batchLimit(index)) : 1;
    if (count > 1) this.#lane.widenCall(count - 1);
    return observation.deliver(events, index, count, subscriber.name, retries?.attemptAt(offset) ?? 1, host);
  }

  /** A batch stops short of an event that has failed before, which is tried alone. */
  #batchLimit(index: number): number {
    const failed = this.#consumer.retries?.offset ?? -1;
    const { events } = this.#lane;
    if (failed < (events[index] as Envelope).entry.offset) return MAX_RUN_EVENTS;
    const position = events.findIndex((event) => event.entry.offset >= failed);
    return position < 0 ? MAX_RUN_EVENTS : Math.min(MAX_RUN_EVENTS, position - index);
  }

  /** Called when a handler has finished. */
  #mayGoOn(began: number, waited: boolean): boolean {
    const event = this.#lane.next;
    // Before the event is taken for harmless, so that a change through `value` is blamed on its own event.
    this.checkState();
    const { changes } = this;
    if (changes === undefined) this.#lane.spareRun();
    const count = this.#lane.runLength;
    if (this.#alone || event === undefined || event.fault !== undefined || this.ledger.failure !== undefined)
      return false;
    if (count >= MAX_RUN_EVENTS || this.#consumer.retries?.goesAlone(event.entry.offset)) return false;
    if (changes !== undefined && (changes.changes(SUBSCRIPTIONS) || changes.effectBytes > MAX_RUN_EFFECT_BYTES))
      return false;
    // Handlers that answer at once are usually quick, and the clock would be a good part of their cost.
    return (!waited && count % EVENTS_BETWEEN_CLOCK_CHECKS !== 1) || performance.now() - began < MAX_RUN_MS;
  }

  #blame(error: unknown): void {
    // What one turn may publish is shared by the run's events, so the last is not to blame until it has failed alone.
    if (hasCode(error, 'TOO_LARGE')) this.#lane.suspectRun();
    const { suspects } = this.#lane;
    if (this.ledger.failure === undefined && suspects.length > 0) {
      const [first, last] = [suspects[0], suspects.at(-1)] as [Envelope, Envelope];
      this.#consumer.failures().failed(first.entry.offset, last.entry.offset, error);
    }
    this.#undo();
  }

  /** Restores the state from before the run, and gives back the events whose changes went with it. */
  #undo(): void {
    this.undoChanges();
    this.#lane.undoRun();
  }

  #acknowledge(): void {
    const { ledger } = this;
    this.#count = this.#lane.endRun();
    if (ledger.failure !== undefined) {
      this.lost(ledger.failure);
    } else if (this.#count > 0) {
      const last = this.#lane.events[this.#lane.taken - 1] as Envelope;
      // This alone causes no write. A delivery that changed nothing is safe to repeat, and any later write carries it.
      if (this.#isWanted(ledger, last)) countUpTo(this.#consumer, ledger.record, last);
      ledger.whenDurable(this);
    }
  }

  #finish(host: GrainHost): void {
    this.#acknowledge();
    this.#consumer.ended();
    host.finish(this);
  }
}
