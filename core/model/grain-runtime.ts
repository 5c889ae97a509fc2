import type { Observable, SchedulerLike } from 'rxjs';
import type { Logger } from '../ports/logger.ts';
import type { Reminder, ReminderOptions, ReminderTick } from '../reminders/section.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import type { GrainSubscription } from '../subscriptions/grain-subscriptions.ts';
import type { RequestContext } from '../values/request-context.ts';
import type { ServiceKey } from './injection.ts';
import type { ObserveOptions } from './observer.ts';
import type { Timer, TimerOptions } from './timer.ts';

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
