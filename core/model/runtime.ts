import type { Observable, SchedulerLike } from 'rxjs';
import { OpenStreams } from '../calls/streaming.ts';
import { MillraceError, quote } from '../errors.ts';
import { bound, callable } from '../options.ts';
import type { Logger } from '../ports/logger.ts';
import type { Reminder, ReminderOptions, ReminderTick } from '../reminders/section.ts';
import { describeReminder, REMINDERS } from '../reminders/section.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import type { GrainSubscription } from '../subscriptions/grain-subscriptions.ts';
import { handleOf } from '../subscriptions/grain-subscriptions.ts';
import { NO_CONTEXT, type RequestContext } from '../values/request-context.ts';
import type { GrainActivation } from './activation.ts';
import { GrainPipeline } from './grain-pipeline.ts';
import type { GrainRuntime } from './grain-runtime.ts';
import { resolveService, type ServiceKey } from './injection.ts';
import type { ObserveOptions } from './observer.ts';
import { ActivationTimer, type Timer, type TimerOptions } from './timer.ts';

/** It is made when a grain first asks for it, so one that never does pays nothing for any of this. */
export class ActivationRuntime implements GrainRuntime {
  readonly #activation: GrainActivation;
  #pipelines: Pick<GrainPipeline<never, never>, 'flush' | 'end'>[] | undefined;
  #timers: Set<Timer> | undefined;
  #streams: OpenStreams | undefined;
  #onReminder: ((tick: ReminderTick) => unknown) | undefined;
  #keepUntil = 0;
  #leaving = false;

  constructor(activation: GrainActivation) {
    this.#activation = activation;
  }

  get type(): string {
    return this.#activation.host.type.name;
  }

  get logger(): Logger {
    return this.#activation.host.type.logger;
  }

  get context(): RequestContext {
    return this.#activation.host.current?.context ?? NO_CONTEXT;
  }

  get stopping(): AbortSignal {
    return this.#activation.host.type.lifetime.stopping;
  }

  get streams(): OpenStreams {
    this.#streams ??= new OpenStreams(this.#activation, this.#activation.program.clock);
    return this.#streams;
  }

  /** Whether it has asked not to be collected yet, or a caller is still reading from it. */
  get lingers(): boolean {
    return this.now() < this.#keepUntil || this.#streams?.any === true;
  }

  service<T>(key: ServiceKey<T>): T {
    return resolveService(this.#activation.program.injected, key);
  }

  now(): number {
    return this.#activation.program.clock.now();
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
    this.#activation.program.reminders.set(this.#activation.turn(), name, options);
  }

  cancelReminder(name: string): void {
    this.#activation.program.reminders.cancel(this.#activation.turn(), name);
  }

  reminders(): Reminder[] {
    return this.#activation.turn().read(REMINDERS).map(describeReminder);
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
    return activation.program.subscriptions
      .describeAll(activation.turn())
      .map((description) => handleOf(description, activation.commander));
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
    if (live && !this.#leaving) host.type.residency.dismiss(host, 'requested');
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
