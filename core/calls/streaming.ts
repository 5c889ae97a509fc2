// Calling an async generator method opens a stream in the activation and gives its id. The caller then pulls each item
// with a call of its own, which is the back-pressure, and makes each step a turn, between which the grain is free.
import { MillraceError, messageOf } from '../errors.ts';
import type { Activation } from '../grains/activation.ts';
import { perform } from '../grains/task-turn.ts';
import { uniqueId } from '../hashing.ts';
import { aborted, ignore } from '../waiting.ts';

export const NEXT = '#next';
export const RETURN = '#return';

const MAX_OPEN_STREAMS = 10_000;
/** A stream whose caller has not come back for this long is closed. */
const ABANDONED_AFTER_MS = 5 * 60_000;

interface Open {
  readonly generator: AsyncGenerator;
  /** It outlives the call that opened the stream, so it stands in for the caller's signal. */
  readonly controller: AbortController;
  readonly expiry: NodeJS.Timeout;
  pulling: boolean;
}

/** The streams that one activation's generator methods have open. */
export class OpenStreams {
  readonly #activation: Activation;
  readonly #open = new Map<unknown, Open>();

  constructor(activation: Activation) {
    this.#activation = activation;
  }

  get any(): boolean {
    return this.#open.size > 0;
  }

  open(args: unknown[], signalAt: readonly number[] = [], start: () => AsyncGenerator): string {
    if (this.#open.size >= MAX_OPEN_STREAMS) {
      throw new MillraceError(
        'OVERLOADED',
        `${this.#activation.host.label} has ${MAX_OPEN_STREAMS} streams of results open.`,
      );
    }
    const id = uniqueId();
    const controller = new AbortController();
    for (const index of signalAt) args[index] = controller.signal;
    const generator = start();
    this.#open.set(id, {
      generator,
      controller,
      expiry: setTimeout(() => this.#expire(id), ABANDONED_AFTER_MS).unref(),
      pulling: false,
    });
    return id;
  }

  /** Gives the item in a list, or an empty list at the end. */
  async next(id: unknown): Promise<unknown[]> {
    const open = this.#open.get(id);
    if (open === undefined) {
      throw new MillraceError(
        'NOT_FOUND',
        `The stream of results has ended: ${this.#activation.host.label} was deactivated or moved, or it was left unread.`,
      );
    }
    let done: boolean | undefined = true;
    open.pulling = true;
    try {
      const step = await open.generator.next();
      done = step.done;
      return done ? [] : [step.value];
    } finally {
      open.pulling = false;
      if (done) this.#forget(id);
      else open.expiry.refresh();
    }
  }

  abort(id: unknown): void {
    this.#open.get(id)?.controller.abort();
  }

  async close(id: unknown): Promise<void> {
    const open = this.#open.get(id);
    this.abort(id);
    this.#forget(id);
    await open?.generator.return(undefined);
  }

  /** Lets each generator's `finally` run in the activation's last turn. */
  async closeAll(): Promise<void> {
    for (const id of this.#open.keys()) await this.close(id);
  }

  end(): void {
    for (const id of this.#open.keys()) {
      this.abort(id);
      this.#forget(id);
    }
  }

  #forget(id: unknown): void {
    clearTimeout(this.#open.get(id)?.expiry);
    this.#open.delete(id);
  }

  #expire(id: unknown): void {
    const { host } = this.#activation;
    if (this.#open.get(id)?.pulling !== false) return;
    perform(host, { activate: false, background: true, title: 'Closing a stream' }, () => this.close(id)).catch(
      (error: unknown) =>
        host.services.logger.warn(
          { grain: host.label, error: messageOf(error) },
          'A stream of results that was left unread did not close cleanly.',
        ),
    );
  }
}

/** The caller's side. `step` calls the method with a suffix, and honours the caller's signal unless told not to. */
export async function* pullResults(
  opening: Promise<unknown>,
  step: (suffix: string, id: unknown, abortable: boolean) => Promise<unknown>,
  signal: AbortSignal | undefined,
): AsyncGenerator<unknown> {
  const id = await opening;
  let closing: Promise<unknown> | undefined;
  const close = (): void => {
    closing ??= step(RETURN, id, false).catch(ignore);
  };
  signal?.addEventListener('abort', close, { once: true });
  try {
    for (let items = await step(NEXT, id, true); (items as unknown[]).length > 0; items = await step(NEXT, id, true)) {
      yield (items as unknown[])[0];
    }
    closing = Promise.resolve();
  } catch (error) {
    close();
    // Its `finally` may be stuck behind whatever went wrong, and the caller is not kept waiting for that.
    closing = Promise.resolve();
    throw signal?.aborted ? aborted(signal) : error;
  } finally {
    signal?.removeEventListener('abort', close);
    close();
    if (!signal?.aborted) await closing;
  }
}
