import type { Observable, SchedulerLike } from 'rxjs';
import type { Logger } from '../ports/logger.ts';
import type { StreamDefinition } from '../streams/definition.ts';
import { GrainPipeline } from '../streams/grain-pipeline.ts';
import { describeAll, type GrainSubscription, handleOf } from '../subscriptions/grain-subscriptions.ts';
import type { Activation } from './activation.ts';

/** What the silo offers a grain beyond the members of `Grain`. */
export interface GrainRuntime {
  /** The grain's type name. */
  readonly type: string;
  readonly logger: Logger;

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
    options?: { readonly name?: string },
  ): void;
}

export class ActivationRuntime implements GrainRuntime {
  readonly #activation: Activation;
  readonly #pipelines: Pick<GrainPipeline<never, never>, 'flush' | 'end'>[] = [];

  constructor(activation: Activation) {
    this.#activation = activation;
  }

  get type(): string {
    return this.#activation.host.type.name;
  }

  get logger(): Logger {
    return this.#activation.host.services.logger;
  }

  subscriptions(): GrainSubscription[] {
    const activation = this.#activation;
    return describeAll(activation.turn()).map((description) => handleOf(description, activation.commander));
  }

  pipe<T, R>(
    stream: StreamDefinition<T>,
    operators: (items: Observable<T>, scheduler: SchedulerLike) => Observable<R>,
    handler: (value: R) => unknown,
    options?: { readonly name?: string },
  ): void {
    const pipeline = new GrainPipeline(this.#activation, operators, handler);
    this.#pipelines.push(pipeline);
    this.#activation.observe(stream, pipeline, options);
  }

  async flush(): Promise<void> {
    for (const pipeline of this.#pipelines) await pipeline.flush();
  }

  end(): void {
    for (const pipeline of this.#pipelines) pipeline.end();
  }
}
