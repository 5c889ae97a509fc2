import type { Awaitable } from '../waiting.ts';
import type { GrainHost } from './host.ts';
import { Turn } from './turn.ts';
import type { Access, Work } from './work.ts';

export interface TaskOptions {
  /** Whether the task runs the grain's own code. One that only changes its record needs no activation. */
  readonly activate: boolean;
  readonly background?: boolean;
  readonly title?: string;
  readonly access?: Access;
}

class TaskTurn extends Turn {
  readonly #options: TaskOptions;
  readonly #task: (turn: Work) => unknown;
  protected override readonly resolve: (result: unknown) => void;
  protected override readonly reject: (error: unknown) => void;

  constructor(
    options: TaskOptions,
    task: (turn: Work) => unknown,
    resolve: (result: never) => void,
    reject: (error: unknown) => void,
  ) {
    super();
    this.#options = options;
    this.#task = task;
    this.resolve = resolve as (result: unknown) => void;
    this.reject = reject;
  }

  override get title(): string {
    return this.#options.title ?? 'A task';
  }

  override get access(): Access {
    return this.#options.access ?? 'sealed';
  }

  override get isBackground(): boolean {
    return this.#options.background === true;
  }

  override needsActivation(): boolean {
    return this.#options.activate;
  }

  protected override run(): unknown {
    return this.#task(this);
  }
}

/** Runs a task of the silo's own as a turn of a grain, and resolves once it has committed. */
export function perform<T>(host: GrainHost, options: TaskOptions, task: (turn: Work) => Awaitable<T>): Promise<T> {
  return new Promise((resolve, reject) => host.enqueue(new TaskTurn(options, task, resolve, reject)));
}
