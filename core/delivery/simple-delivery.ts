import { MillraceError } from '../errors.ts';
import type { GrainHost } from '../grains/host.ts';
import type { Ledger } from '../grains/ledger.ts';
import { Turn } from '../grains/turn.ts';
import type { Envelope } from '../log/envelope.ts';
import { MAX_TIMER_MS } from '../options.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import { isSubscribed } from '../subscriptions/record-sections.ts';
import type { GrainSubscriber, OutsideSubscriber } from '../subscriptions/subscription.ts';
import type { ValueContext } from '../values/context.ts';
import { observersOf } from './observers.ts';
import { MAX_RUN_EVENTS } from './spans.ts';

/** The provider that a simple stream's events came by. */
export interface SimpleSource {
  readonly subscriptions: ProviderSubscriptions;
  readonly monitors: Monitors;
}

/** One handler call for a simple stream. If that leaves events over, another turn takes them, whatever came of this. */
export class SimpleGrainDelivery extends Turn {
  readonly #source: SimpleSource;
  readonly #subscriber: GrainSubscriber;
  readonly #events: readonly Envelope[];
  readonly #done: () => void;
  readonly #failed: (error: unknown) => void;
  #index = 0;
  #count = 1;
  #following: SimpleGrainDelivery | undefined;
  #earlierFailure: { error: unknown } | undefined;
  #unsubscribed = false;

  constructor(
    source: SimpleSource,
    subscriber: GrainSubscriber,
    events: readonly Envelope[],
    done: () => void,
    failed: (error: unknown) => void,
  ) {
    super();
    this.#source = source;
    this.#subscriber = subscriber;
    this.#events = events;
    this.#done = done;
    this.#failed = failed;
  }

  override get title(): string {
    return `The delivery of ${this.#events[0]?.entry.namespace}`;
  }

  override needsActivation(ledger: Ledger): boolean {
    return isSubscribed(ledger.record, this.#subscriber);
  }

  protected override run(host: GrainHost): unknown {
    this.#unsubscribed = !this.needsActivation(this.ledger);
    if (this.#unsubscribed) return undefined;
    const event = this.#events[this.#index] as Envelope;
    if (event.fault !== undefined) throw event.fault.error;
    const { name } = this.#subscriber;
    const observation = observersOf(host).observationFor(
      this.#source.subscriptions.provider,
      event.entry.namespace,
      name,
    );
    this.timeoutMs = observation.timeoutMs;
    this.context = event.context;
    this.#count = observation.span(this.#events, this.#index, MAX_RUN_EVENTS);
    return observation.deliver(this.#events, this.#index, this.#count, name, 1, host);
  }

  protected override ended(host: GrainHost, threw: boolean): void {
    const monitor = threw || this.#unsubscribed ? undefined : this.#source.monitors.current;
    monitor?.delivered(
      host.address,
      this.#source.subscriptions.provider,
      this.#count,
      Date.now() - (this.#events[0]?.entry.timestamp ?? 0),
    );
    if (this.#unsubscribed || this.#index + this.#count >= this.#events.length) return;
    this.#following = new SimpleGrainDelivery(this.#source, this.#subscriber, this.#events, this.#done, this.#failed);
    this.#following.#index = this.#index + this.#count;
    this.#following.parent = this.parent;
    host.enqueueFirst(this.#following);
  }

  protected override resolve(): void {
    // A subscription is indexed before its turn commits, so one that was undone is found out here.
    if (this.#unsubscribed) this.#source.subscriptions.explicit.forget(this.#subscriber.id);
    if (this.#earlierFailure !== undefined) this.reject(undefined);
    else if (this.#following === undefined) this.#done();
  }

  protected override reject(error: unknown): void {
    const failure = this.#earlierFailure ?? { error };
    if (this.#following === undefined) this.#failed(failure.error);
    else this.#following.#earlierFailure = failure;
  }
}

interface Waiting {
  readonly events: readonly Envelope[];
  readonly done: () => void;
  readonly failed: (error: unknown) => void;
}

/** The bounds that a grain's mailbox has, for a handler that has none. */
export interface QueueLimits {
  readonly maxMailbox: number;
  readonly callTimeoutMs: number;
}

/** Gives a simple stream's events to a handler outside a grain, one call at a time. */
export class SimpleOutsideQueue {
  readonly #limits: QueueLimits;
  readonly #values: ValueContext;
  readonly #subscriber: OutsideSubscriber;
  #waiting: Waiting[] = [];
  #closed = false;
  #watch: NodeJS.Timeout | undefined;
  #calls = 0;

  constructor(limits: QueueLimits, values: ValueContext, subscriber: OutsideSubscriber) {
    this.#limits = limits;
    this.#values = values;
    this.#subscriber = subscriber;
  }

  get empty(): boolean {
    return this.#waiting.length === 0;
  }

  push(events: readonly Envelope[], done: () => void, failed: (error: unknown) => void): void {
    if (this.#waiting.length >= this.#limits.maxMailbox) {
      failed(
        new MillraceError(
          'OVERLOADED',
          `A subscriber has ${this.#waiting.length} messages waiting, which is maxMailbox.`,
        ),
      );
    } else if (this.#waiting.push({ events, done, failed }) === 1) {
      queueMicrotask(() => void this.#run());
    } else {
      this.#watchForStall();
    }
  }

  /** A handler that awaits a publish to its own stream would wait for ever, so those behind a stuck one are failed. */
  #watchForStall(): void {
    const { callTimeoutMs } = this.#limits;
    if (this.#watch !== undefined || callTimeoutMs > MAX_TIMER_MS) return;
    const calls = this.#calls;
    this.#watch = setTimeout(() => {
      this.#watch = undefined;
      if (this.#calls === calls) {
        const message = `A handler of ${this.#subscriber.stream.namespace} has not returned within ${callTimeoutMs} ms. Does it await a publish to its own stream?`;
        for (const { failed } of this.#waiting.splice(1)) failed(new MillraceError('TIMEOUT', message));
      } else if (this.#waiting.length > 1) {
        this.#watchForStall();
      }
    }, callTimeoutMs);
  }

  /** Releases the producers, even one whose handler is still running. */
  close(): void {
    this.#closed = true;
    clearTimeout(this.#watch);
    for (const { done } of this.#waiting.splice(0)) done();
  }

  async #run(): Promise<void> {
    const { observation, name } = this.#subscriber;
    for (let waiting = this.#waiting[0]; waiting !== undefined; waiting = this.#waiting[0]) {
      const { events } = waiting;
      let failure: { error: unknown } | undefined;
      for (let index = 0, count = 0; index < events.length && !this.#closed; index += count) {
        count = observation.span(events, index, MAX_RUN_EVENTS);
        this.#calls++;
        failure ??= events[index]?.fault;
        try {
          if (events[index]?.fault === undefined)
            await observation.deliver(events, index, count, name, 1, this.#values);
        } catch (error) {
          failure ??= { error };
        }
      }
      if (this.#closed) return;
      this.#waiting.shift();
      if (failure === undefined) waiting.done();
      else waiting.failed(failure.error);
    }
  }
}
