import type { Envelope } from '../log/envelope.ts';
import type { Partition } from '../log/partition.ts';
import type { Router } from '../subscriptions/router.ts';
import type { Subscriber } from '../subscriptions/subscription.ts';
import { Condition, ignore, until } from '../waiting.ts';
import { bytesOf, CatchUp } from './catch-up.ts';
import { type Consumer, type Feeder, Lane } from './lane.ts';
import { streamSpan } from './spans.ts';
import { WARY_EVENTS } from './suspects.ts';
import { Window } from './window.ts';

/** How long a subscriber may hold up a full window before it is left to catch up by itself. */
const PATIENCE_MS = 100;
const PATIENCE_CHECK_MS = 25;
/** A run is dealt whole, so it has to be a small part of the window. */
const RUNS_A_WINDOW = 256;
const WARY_MS = 3000;

/** What all the tracks of a silo share, to keep its memory bounded. */
export interface Pressure {
  /** How many bytes of events its laggards hold, and may hold. */
  laggardBytes: number;
  readonly maxLaggardBytes: number;
  /** A track can deal no more until some commits are done. */
  readonly hurry: () => void;
}

/**
 * Reads one partition for one router, and deals its events into lanes. Each implicit subscription has a track of its
 * own, so a whole grain type can fall behind and delay no other. Explicit and outside subscriptions have one each.
 */
export class Track implements Feeder {
  readonly partition: Partition;
  readonly router: Router;
  readonly pressure: Pressure;
  /** Only those with something to do, so an idle subscriber costs nothing here. */
  readonly lanes = new Map<string, Lane>();
  /** Every event before this has been dealt. */
  position: number;
  readonly #createConsumer: (lane: Lane) => Consumer;
  readonly #window: Window;
  readonly #catchUp: CatchUp;
  readonly #halt = new AbortController();
  readonly #room = new Condition();
  #deliveries = 0;
  #wary: { save(): Promise<void>; readonly until: number } | undefined;

  constructor(
    partition: Partition,
    router: Router,
    position: number,
    pressure: Pressure,
    createConsumer: (lane: Lane) => Consumer,
  ) {
    this.pressure = pressure;
    this.partition = partition;
    this.router = router;
    this.position = position;
    this.#createConsumer = createConsumer;
    this.#window = new Window(partition.bufferSize);
    this.#catchUp = new CatchUp(this, this.#halt.signal);
  }

  get halted(): boolean {
    return this.#halt.signal.aborted;
  }

  /** After a crash, `save` is called between short stretches at first, so that another crash shows where it happened. */
  start(save?: () => Promise<void>): void {
    if (this.halted) return;
    this.#wary = save && { save, until: performance.now() + WARY_MS };
    this.#halt.signal.addEventListener('abort', this.partition.follow(this));
    this.#catchUp.start();
    void this.#run();
  }

  /** Hands out nothing more. The lanes stay, so that the last checkpoint can mark where each has got to. */
  halt(): void {
    this.#halt.abort();
    this.#catchUp.close();
    this.#room.notifyAll();
    this.partition.moved.notifyAll();
    for (const lane of this.lanes.values()) lane.close();
  }

  /** Makes a subscriber that has no lane yet read for itself from `offset`, unless the live feed will bring that. */
  lagFrom(key: string, offset: number): void {
    const subscriber = this.router.subscriberOf(key);
    if (subscriber === undefined || offset >= this.position || this.lanes.has(key)) return;
    const lane = this.#open(subscriber, key);
    lane.fallBehind(offset);
    this.#catchUp.add(lane);
  }

  /** A lagging lane has reached the live feed. */
  rejoin(lane: Lane): void {
    lane.rejoin();
    if (lane.events.length === 0) this.lanes.delete(lane.key);
    else lane.pin = this.#window.pin(this.position);
  }

  drop(key: string): void {
    const lane = this.lanes.get(key);
    if (lane === undefined) return;
    lane.close();
    this.#unpin(lane);
    this.#catchUp.remove(lane);
    this.lanes.delete(key);
  }

  progressed(lane: Lane): void {
    const oldest = lane.events[0];
    if (lane.lagging) {
      this.#catchUp.feedIfHungry(lane);
    } else if (oldest === undefined) {
      this.#unpin(lane);
      if (this.lanes.get(lane.key) === lane) this.lanes.delete(lane.key);
    } else if (lane.pin !== undefined) {
      lane.pin = this.#window.repin(lane.pin, oldest.entry.offset);
      if (!this.#window.full) this.#room.notifyAll();
    }
  }

  async #run(): Promise<void> {
    const { signal } = this.#halt;
    const { partition, router } = this;
    while (!signal.aborted && partition.failure === undefined) {
      if (router.empty) {
        // Whoever subscribes later reads for itself what it needs of this.
        this.position = Math.max(this.position, partition.end);
        await partition.moved.wait();
        continue;
      }
      const page = await partition.readPatiently(this.position, signal);
      if (page === undefined) return;
      if (router.prepare !== undefined) await router.prepare(page.events, signal);
      for (let index = 0, pauseAt = WARY_EVENTS; index < page.events.length && !signal.aborted; ) {
        if (this.#wary !== undefined && index >= pauseAt) {
          pauseAt = index + WARY_EVENTS;
          await this.settle();
          continue;
        }
        if (this.#window.full) {
          await this.#makeRoom();
          if (signal.aborted) return;
        }
        index += this.#deal(page.events, index);
      }
      if (signal.aborted) return;
      this.position = page.next;
      if (this.#wary !== undefined) await this.settle();
    }
  }

  get wary(): boolean {
    return this.#wary !== undefined;
  }

  /** Lets what has been dealt finish, unless it is slow, and stores the checkpoint. */
  async settle(isFinished = (): boolean => this.#window.empty): Promise<void> {
    const wary = this.#wary;
    const finished = (): boolean => {
      this.pressure.hurry();
      return this.halted || isFinished();
    };
    if (performance.now() < (wary?.until ?? 0)) await until(finished, AbortSignal.timeout(PATIENCE_MS)).catch(ignore);
    else this.#wary = undefined;
    await this.#wary?.save().catch(ignore);
  }

  /** Deals the event at `first`, and maybe some that follow it. Gives their number. */
  #deal(events: readonly Envelope[], first: number): number {
    const { router } = this;
    const count =
      router.routeRun === undefined ? 1 : streamSpan(events, first, this.partition.bufferSize / RUNS_A_WINDOW);
    this.#deliveries = 0;
    if (count === 1) router.route(events[first] as Envelope, this.#offer);
    else router.routeRun?.(events.slice(first, first + count), this.#offer);
    for (let index = first; index < first + count; index++) {
      const { entry, weight } = events[index] as Envelope;
      this.position = entry.offset + 1;
      if (this.#deliveries > 0) this.#window.charge(entry.offset, this.#deliveries / count, weight);
    }
    return count;
  }

  readonly #offer = (subscriber: Subscriber, key: string, event: Envelope): void => {
    const lane = this.lanes.get(key) ?? this.#open(subscriber, key);
    if (lane.lagging) return;
    lane.pin ??= this.#window.pin(event.entry.offset);
    this.#deliveries++;
    lane.push(event);
  };

  #open(subscriber: Subscriber, key: string): Lane {
    const lane = new Lane(this, subscriber, key, this.#createConsumer);
    this.lanes.set(key, lane);
    if (this.halted) lane.close();
    return lane;
  }

  /** A window that waits for the store just waits. Subscribers that hold it up themselves are left behind. */
  async #makeRoom(): Promise<void> {
    const timer = setInterval(() => {
      this.pressure.hurry();
      this.#leaveSlowLanesBehind();
    }, PATIENCE_CHECK_MS);
    while (this.#window.full && !this.halted) {
      // The turns that have just been dealt run first, so that their writes are among those hurried.
      setImmediate(this.pressure.hurry);
      await this.#room.wait();
    }
    clearInterval(timer);
  }

  #leaveSlowLanesBehind(): void {
    const deadline = performance.now() - PATIENCE_MS;
    if (this.#window.openedAt > deadline) return;
    for (const lane of this.lanes.values()) {
      if (lane.pin === undefined || lane.pin.openedAt > deadline || !lane.consumer.slow) continue;
      // Keys are unbounded, so past this many laggards the whole implicit subscription waits instead.
      if (lane.subscriber.kind === 'implicit' && this.#catchUp.size >= this.partition.bufferSize / 4) return;
      if (!this.#catchUp.hasRoom(bytesOf(lane.events.slice(0, lane.taken + 1)))) continue;
      lane.fallBehind(this.position);
      this.#unpin(lane);
      this.#catchUp.add(lane);
    }
  }

  #unpin(lane: Lane): void {
    if (lane.pin !== undefined) this.#window.unpin(lane.pin);
    lane.pin = undefined;
    if (!this.#window.full) this.#room.notifyAll();
  }
}
