import type { Observable, SchedulerAction, SchedulerLike, Subject, Subscription } from 'rxjs';
import { messageOf } from '../errors.ts';
import { perform } from '../grains/task-turn.ts';
import { ignore } from '../waiting.ts';
import type { GrainActivation } from './activation.ts';
import type { ObserverObject } from './observer.ts';
import { rxjs } from './reactive.ts';

type Operators<T, R> = (items: Observable<T>, scheduler: SchedulerLike) => Observable<R>;

/** Runs a grain's events through RxJS operators, and awaits the handler of what comes out, all within its turns. */
export class GrainPipeline<T, R> implements ObserverObject<T>, SchedulerLike {
  readonly #activation: GrainActivation;
  readonly #operators: Operators<T, R>;
  readonly #handler: (value: R) => unknown;
  readonly #outputs: R[] = [];
  #input!: Subject<T>;
  #subscription: Subscription | undefined;
  #failure: { error: unknown } | undefined;
  #inTurn = false;

  constructor(activation: GrainActivation, operators: Operators<T, R>, handler: (value: R) => unknown) {
    this.#activation = activation;
    this.#operators = operators;
    this.#handler = handler;
    this.#connect();
  }

  next(item: T): Promise<void> {
    return this.#step(() => this.#input.next(item));
  }

  /** A mark ends an Observable, and the stream goes on, so the operators start afresh after one. */
  error(error: Error): Promise<void> {
    return this.#step(() => {
      this.#input.error(error);
      if (this.#failure?.error === error) this.#failure = undefined;
      this.#connect();
    });
  }

  complete(): Promise<void> {
    return this.#step(() => {
      this.#input.complete();
      this.#connect();
    });
  }

  /** Completes the input, so that buffering operators hand over what they hold. */
  flush(): Promise<void> {
    return this.#step(() => this.#input.complete());
  }

  end(): void {
    this.#subscription?.unsubscribe();
  }

  now(): number {
    return this.#activation.runtime.now();
  }

  schedule<S>(work: (this: SchedulerAction<S>, state: S) => void, delayMs?: number, state?: S): Subscription {
    const action = new (rxjs().Subscription)() as SchedulerAction<S>;
    let cancel = ignore;
    action.add(() => cancel());
    action.schedule = (nextState, nextDelayMs = 0) => {
      cancel();
      const run = (): void => this.#inOwnTurn(() => action.closed || work.call(action, nextState as S));
      if (!action.closed) cancel = this.#activation.program.clock.after(nextDelayMs, run);
      return action;
    };
    return action.schedule(state, delayMs);
  }

  #connect(): void {
    this.#subscription?.unsubscribe();
    this.#input = new (rxjs().Subject)<T>();
    this.#subscription = this.#operators(this.#input.asObservable(), this).subscribe({
      next: (value) => {
        this.#outputs.push(value);
        if (!this.#inTurn) this.#inOwnTurn(ignore);
      },
      error: (error: unknown) => {
        this.#failure = { error };
        if (!this.#inTurn) this.#inOwnTurn(ignore);
      },
    });
  }

  async #step(push: () => unknown): Promise<void> {
    this.#inTurn = true;
    try {
      push();
      while (this.#outputs.length > 0) await this.#handler(this.#outputs.shift() as R);
    } finally {
      // After a throw the event is pushed again, which gives the remaining outputs a second time.
      this.#outputs.length = 0;
      this.#inTurn = false;
    }
    const failure = this.#failure;
    if (failure === undefined) return;
    this.#failure = undefined;
    this.#connect();
    throw failure.error;
  }

  #inOwnTurn(push: () => unknown): void {
    const activation = this.#activation;
    const { host } = activation;
    if (!activation.live) return;
    const options = { activate: false, background: true, title: 'An operator' };
    perform(host, options, () => (activation.live ? this.#step(push) : undefined)).catch((error: unknown) =>
      host.type.logger.error(
        { grain: host.label, error: messageOf(error) },
        'A pipeline failed outside a delivery, so it is not retried.',
      ),
    );
  }
}
