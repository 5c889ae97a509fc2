// Calling an async generator method opens a stream in the activation and gives its id. The caller then pulls each item
// with a call of its own, which is the back-pressure, and makes each step a turn, between which the grain is free.

import { randomUUID } from 'node:crypto';
import { MillraceError, messageOf } from '../errors.ts';
import type { Activation } from '../grains/activation.ts';
import { perform } from '../grains/task-turn.ts';
import { isObject } from '../options.ts';
import type { Clock } from '../ports/clock.ts';
import type { RequestContext } from '../values/request-context.ts';
import { abortable, aborted, ignore } from '../waiting.ts';
import type { CallWork } from './method.ts';

export const NEXT = '#next';
export const RETURN = '#return';

const MAX_OPEN_STREAMS = 10_000;
/** A stream whose caller has not come back for this long is closed. */
const ABANDONED_AFTER_MS = 5 * 60_000;

/** What the opening call gives. Bare text would pass for a list of results, with a caller who awaits it by mistake. */
interface Opened {
  readonly resultStream: string;
}

interface Open {
  readonly generator: AsyncGenerator;
  /** It outlives the call that opened the stream, so it stands in for the caller's signal. */
  readonly controller: AbortController;
  /** The opening call's, as the interceptors left it. Every step runs under it. */
  readonly context: RequestContext | undefined;
  cancelExpiry: () => void;
  pulling: Promise<unknown> | undefined;
}

export const isStep = (method: string): boolean => method.endsWith(NEXT) || method.endsWith(RETURN);

/** The streams that one activation's generator methods have open. */
export class OpenStreams {
  readonly #activation: Activation;
  readonly #clock: Clock;
  readonly #open = new Map<unknown, Open>();

  constructor(activation: Activation, clock: Clock) {
    this.#clock = clock;
    this.#activation = activation;
  }

  get any(): boolean {
    return this.#open.size > 0;
  }

  open(args: unknown[], { signal, context }: CallWork, start: (args: unknown[]) => AsyncGenerator): Opened {
    if (this.#open.size >= MAX_OPEN_STREAMS) {
      throw new MillraceError(
        'OVERLOADED',
        `${this.#activation.host.label} has ${MAX_OPEN_STREAMS} streams of results open.`,
      );
    }
    // Steps pass no interceptors, so only the caller who opened a stream may be able to name it.
    const id = randomUUID();
    const controller = new AbortController();
    const generator = start(args.map((arg) => (signal !== undefined && arg === signal ? controller.signal : arg)));
    this.#open.set(id, { generator, controller, context, cancelExpiry: this.#expireLater(id), pulling: undefined });
    return { resultStream: id };
  }

  /** Gives the item in a list, or an empty list at the end. */
  async next(id: unknown, turn: CallWork): Promise<unknown[]> {
    const open = this.#open.get(id);
    if (open === undefined) {
      throw new MillraceError(
        'NOT_FOUND',
        `The stream of results has ended: ${this.#activation.host.label} was deactivated or moved, or it was left unread.`,
      );
    }
    // A caller that has lost its connection cannot close the stream, but the signal of its last step does abort.
    const abort = (): void => open.controller.abort();
    turn.signal?.addEventListener('abort', abort);
    turn.context = open.context;
    open.cancelExpiry();
    let done: boolean | undefined = true;
    try {
      const pulling = open.generator.next();
      open.pulling = pulling;
      const step = await pulling;
      done = step.done;
      return done ? [] : [step.value];
    } finally {
      turn.signal?.removeEventListener('abort', abort);
      open.pulling = undefined;
      if (done) this.#forget(id);
      else if (this.#open.has(id)) open.cancelExpiry = this.#expireLater(id);
    }
  }

  abort(id: unknown): void {
    this.#open.get(id)?.controller.abort();
  }

  /** Nobody is there to hear of a `finally` that throws, so it is logged. */
  async close(id: unknown): Promise<void> {
    const open = this.#open.get(id);
    if (open === undefined) return;
    const { host } = this.#activation;
    this.abort(id);
    this.#forget(id);
    // Queued behind a step that overlaps this turn, the `finally` would run as part of that one, and outlast it.
    await open.pulling?.catch(ignore);
    const turn = this.#activation.turn();
    const { context } = turn;
    turn.context = open.context;
    try {
      await open.generator.return(undefined);
    } catch (error) {
      host.type.logger.warn(
        { grain: host.label, error: messageOf(error) },
        'A stream of results did not close cleanly.',
      );
      throw error;
    } finally {
      turn.context = context;
    }
  }

  /** Lets each generator's `finally` run in the activation's last turn. */
  async closeAll(): Promise<void> {
    let failure: { error: unknown } | undefined;
    for (const id of this.#open.keys()) {
      await this.close(id).catch((error: unknown) => {
        failure ??= { error };
      });
    }
    if (failure !== undefined) throw failure.error;
  }

  end(): void {
    for (const id of this.#open.keys()) {
      this.abort(id);
      this.#forget(id);
    }
  }

  #forget(id: unknown): void {
    this.#open.get(id)?.cancelExpiry();
    this.#open.delete(id);
  }

  #expireLater(id: unknown): () => void {
    const { host } = this.#activation;
    const options = { activate: false, background: true, title: 'Closing a stream' };
    return this.#clock.after(ABANDONED_AFTER_MS, () => {
      perform(host, options, () => this.close(id)).catch(() => {
        this.abort(id);
        this.#forget(id);
      });
    });
  }
}

/** The caller's side. `step` calls the method with a suffix, and honours the caller's signal unless told not to. */
export async function* pullResults(
  opening: Promise<unknown>,
  step: (suffix: string, id: unknown, abortable: boolean) => Promise<unknown>,
  signal: AbortSignal | undefined,
): AsyncGenerator<unknown> {
  const opened = await opening;
  const id = isObject(opened) ? opened.resultStream : undefined;
  if (id === undefined)
    throw new MillraceError('NOT_SUPPORTED', 'The method gave no stream of results. Only an async generator does.');
  let closing: Promise<unknown> | undefined;
  const close = (): Promise<unknown> => {
    closing ??= step(RETURN, id, false).catch(ignore);
    return closing;
  };
  signal?.addEventListener('abort', close, { once: true });
  try {
    for (let items = await step(NEXT, id, true); (items as unknown[]).length > 0; items = await step(NEXT, id, true)) {
      yield (items as unknown[])[0];
    }
    closing = Promise.resolve();
  } catch (error) {
    void close();
    // Its `finally` may be stuck behind whatever went wrong, and the caller is not kept waiting for that.
    closing = Promise.resolve();
    throw signal?.aborted ? aborted(signal) : error;
  } finally {
    signal?.removeEventListener('abort', close);
    void close();
    await abortable(signal, close).catch(ignore);
  }
}
