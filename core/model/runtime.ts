import type { Observable, SchedulerLike } from 'rxjs';
import { OpenStreams } from '../calls/streaming.ts';
import { MillraceError, quote } from '../errors.ts';
import { bound, callable } from '../options.ts';
import type { Logger } from '../ports/logger.ts';
import {
  cancelReminder,
  describeReminder,
  type Reminder,
  type ReminderOptions,
  type ReminderTick,
  remindersIn,
  setReminder,
} from '../reminders/reminders.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import { describeAll, type GrainSubscription, handleOf } from '../subscriptions/grain-subscriptions.ts';
import { NO_CONTEXT, type RequestContext } from '../values/request-context.ts';
import type { Activation } from './activation.ts';
import { GrainPipeline } from './grain-pipeline.ts';
import { resolveService, type ServiceKey } from './injection.ts';
import type { ObserveOptions } from './observer.ts';
import { ActivationTimer, type Timer, type TimerOptions } from './timer.ts';

/** What the silo offers a grain beyond the members of `Grain`. */
export interface GrainRuntime {
  /** The grain's type name. */
  readonly type: string;
  /** The silo's logger. */
  readonly logger: Logger;
  /** The context of the call or event that is being handled. It goes with all that the turn calls and publishes. */
  readonly context: RequestContext;
  /** Aborts when the silo begins to stop, so that a long turn can cut itself short. */
  readonly stopping: AbortSignal;

  /** One of the application's services. */
  service<T>(key: ServiceKey<T>): T;
  /** The time by the silo's clock, which a test can control. */
  now(): number;
  /** Starts the running turn's timeout afresh, to show that a long turn is still getting somewhere. */
  heartbeat(): void;

  /** Runs `callback` in turns of its own, until it is cancelled or the activation ends. */
  setTimer(callback: () => unknown, options: TimerOptions): Timer;
  /** Sets, or replaces, a durable reminder that wakes the grain. It commits with the turn. */
  setReminder(name: string, options: ReminderOptions): void;
  /** Removes a reminder with the turn. A name that has none is ignored. */
  cancelReminder(name: string): void;
  /** The reminders that are set, the running turn's changes included. */
  reminders(): Reminder[];
  /** Sets the handler of all the grain's reminders. Call it in `onActivate`. */
  onReminder(handler: (tick: ReminderTick) => unknown): void;

  /** The grain's explicit subscriptions, the running turn's changes included. */
  subscriptions(): GrainSubscription[];
  /**
   * Like `observe`, with RxJS operators in between. `handler` runs in the grain's turns, and so does every operator
   * that is given `scheduler`. What an operator holds back, as `bufferTime` does, is in memory only.
   */
  pipe<T, R>(
    stream: StreamDefinition<T>,
    operators: (items: Observable<T>, scheduler: SchedulerLike) => Observable<R>,
    handler: (value: R) => unknown,
    options?: ObserveOptions,
  ): void;

  /** Ends this activation once what is in its mailbox now has run. */
  deactivateOnIdle(): void;
  /** Keeps this activation from being collected as idle for this long. `maxActivations` can still end it. */
  delayDeactivation(delayMs: number): void;
}

/** It is made when a grain first asks for it, so one that never does pays nothing for any of this. */
export class ActivationRuntime implements GrainRuntime {
  readonly #activation: Activation;
  #pipelines: Pick<GrainPipeline<never, never>, 'flush' | 'end'>[] | undefined;
  #timers: Set<Timer> | undefined;
  #streams: OpenStreams | undefined;
  #onReminder: ((tick: ReminderTick) => unknown) | undefined;
  #keepUntil = 0;
  #leaving = false;

  constructor(activation: Activation) {
    this.#activation = activation;
  }

  get type(): string {
    return this.#activation.host.type.name;
  }

  get logger(): Logger {
    return this.#activation.host.services.logger;
  }

  get context(): RequestContext {
    return this.#activation.host.current?.context ?? NO_CONTEXT;
  }

  get stopping(): AbortSignal {
    return this.#activation.host.services.stopping;
  }

  get streams(): OpenStreams {
    this.#streams ??= new OpenStreams(this.#activation);
    return this.#streams;
  }

  /** Whether it has asked not to be collected yet, or a caller is still reading from it. */
  get lingers(): boolean {
    return this.now() < this.#keepUntil || this.#streams?.any === true;
  }

  service<T>(key: ServiceKey<T>): T {
    return resolveService(this.#activation.host.services.settings.injected, key);
  }

  now(): number {
    return this.#activation.host.services.clock.now();
  }

  heartbeat(): void {
    this.#activation.turn().since = 0;
  }

  setTimer(callback: () => unknown, options: TimerOptions): Timer {
    if (this.#activation.live) this.#activation.refuseFailedTurns();
    this.#timers ??= new Set();
    return new ActivationTimer(this.#activation, callback, options, this.#timers);
  }

  setReminder(name: string, options: ReminderOptions): void {
    this.#activation.host.type.assertStateful('set a reminder');
    setReminder(this.#activation.turn(), this.now(), name, options);
  }

  cancelReminder(name: string): void {
    cancelReminder(this.#activation.turn(), name);
  }

  reminders(): Reminder[] {
    return remindersIn(this.#activation.turn()).map(describeReminder);
  }

  onReminder(handler: (tick: ReminderTick) => unknown): void {
    callable(handler, "A reminder's handler");
    this.#onReminder = handler;
  }

  remind(tick: ReminderTick): unknown {
    if (this.#onReminder !== undefined) return this.#onReminder(tick);
    const message = `${this.#activation.host.label} has the reminder ${quote(tick.name)} but no handler. Call this.runtime.onReminder in onActivate.`;
    throw new MillraceError('NO_OBSERVER', message);
  }

  subscriptions(): GrainSubscription[] {
    const activation = this.#activation;
    return describeAll(activation.turn()).map((description) => handleOf(description, activation.commander));
  }

  pipe<T, R>(
    stream: StreamDefinition<T>,
    operators: (items: Observable<T>, scheduler: SchedulerLike) => Observable<R>,
    handler: (value: R) => unknown,
    options?: ObserveOptions,
  ): void {
    const pipeline = new GrainPipeline(this.#activation, operators, handler);
    this.#pipelines = [...(this.#pipelines ?? []), pipeline];
    this.#activation.observe(stream, pipeline, options);
  }

  deactivateOnIdle(): void {
    const { host, live } = this.#activation;
    if (live && !this.#leaving) host.services.residency.dismiss(host, 'requested');
    this.#leaving = true;
  }

  delayDeactivation(delayMs: number): void {
    if (delayMs !== 0) bound(delayMs, 'The delay');
    this.#keepUntil = this.now() + delayMs;
  }

  /** Lets pipelines and generators finish, in the activation's last turn. */
  async flush(): Promise<void> {
    this.#leaving = true;
    for (const pipeline of this.#pipelines ?? []) await pipeline.flush();
    await this.#streams?.closeAll();
  }

  end(): void {
    for (const pipeline of this.#pipelines ?? []) pipeline.end();
    for (const timer of this.#timers ?? []) timer.cancel();
    this.#streams?.end();
  }
}
