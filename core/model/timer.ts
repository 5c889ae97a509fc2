import { MillraceError, messageOf } from '../errors.ts';
import { perform } from '../grains/task-turn.ts';
import { callable, flag, integer, shape } from '../options.ts';
import { ignore } from '../waiting.ts';
import type { GrainActivation } from './activation.ts';

/** When a timer runs. Give `delayMs`, `intervalMs` or both. */
export interface TimerOptions {
  /** Until the first run. By default it is `intervalMs`. */
  readonly delayMs?: number | undefined;
  /** From the end of one run to the start of the next, so runs never pile up. Without it the timer runs once. */
  readonly intervalMs?: number | undefined;
  /** Whether a run counts as a use of the grain, and so keeps it from being collected. False by default. */
  readonly keepAlive?: boolean | undefined;
}

/** A timer of one activation. It is not stored, and ends when the activation does. */
export interface Timer {
  /** Stops it for good. */
  cancel(): void;
}

const timerOptions = shape({ delayMs: integer(0), intervalMs: integer(1), keepAlive: flag });

/** Runs a callback in turns of its own. A throw undoes that turn and is logged, and the timer goes on. */
export class ActivationTimer implements Timer {
  readonly #activation: GrainActivation;
  readonly #callback: () => unknown;
  readonly #options: TimerOptions;
  readonly #all: Set<Timer>;
  #stop: () => void = ignore;

  /** It is in `all` for as long as it may still run. */
  constructor(activation: GrainActivation, callback: () => unknown, options: TimerOptions, all: Set<Timer>) {
    callable(callback, "A timer's callback");
    timerOptions(options, 'timer options');
    const delayMs = options.delayMs ?? options.intervalMs;
    if (delayMs === undefined) throw new MillraceError('INVALID_OPTION', 'timer options needs delayMs or intervalMs.');
    this.#activation = activation;
    this.#callback = callback;
    this.#options = { ...options };
    this.#all = all;
    if (!activation.live) return;
    all.add(this);
    this.#wait(delayMs);
  }

  cancel(): void {
    this.#all.delete(this);
    this.#stop();
  }

  get #wanted(): boolean {
    return this.#all.has(this) && this.#activation.live;
  }

  #wait(delayMs: number): void {
    this.#stop = this.#activation.program.clock.after(delayMs, () => void this.#run());
  }

  async #run(): Promise<void> {
    const { host } = this.#activation;
    const { intervalMs, keepAlive } = this.#options;
    // A stopping silo waits for its grains to fall quiet, which a quick timer would never let happen.
    if (!this.#wanted || host.type.lifetime.stopping.aborted) return;
    const options = { activate: false, title: 'A timer', background: !keepAlive, access: host.type.plainAccess };
    await perform(host, options, () => (this.#wanted ? this.#callback() : undefined)).catch((error: unknown) =>
      host.type.logger.error({ grain: host.label, error: messageOf(error) }, 'A timer failed.'),
    );
    if (intervalMs !== undefined && this.#wanted) this.#wait(intervalMs);
    else this.cancel();
  }
}
