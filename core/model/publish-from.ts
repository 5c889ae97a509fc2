import type { Subscribable } from 'rxjs';
import { MillraceError } from '../errors.ts';
import { abortable, Condition, deferred, type WaitOptions, waitOptions } from '../waiting.ts';

/** What `publishFrom` reads. */
export type Source<T> = Subscribable<T> | AsyncIterable<T> | Iterable<T>;

/** An iterable is read this far ahead of the acknowledgements, so that many items share a flush. */
const MAX_IN_FLIGHT = 1000;

/** Publishes that are under way. The first failure ends the whole. */
class InFlight<T> {
  count = 0;
  failure: { error: unknown } | undefined;
  readonly failed = deferred();
  readonly #publish: (item: T) => Promise<unknown>;
  readonly #changed = new Condition();
  #pending = 0;

  constructor(publish: (item: T) => Promise<unknown>) {
    this.#publish = publish;
  }

  add(item: T): void {
    if (this.failure !== undefined) return;
    let publishing: Promise<unknown>;
    try {
      publishing = this.#publish(item);
    } catch (error) {
      // An Observable may give its next item before a rejection could be heard.
      this.fail(error);
      return;
    }
    this.#pending++;
    this.count++;
    publishing.then(
      () => this.#settle(),
      (error: unknown) => {
        this.fail(error);
        this.#settle();
      },
    );
  }

  fail(error: unknown): void {
    this.failure ??= { error };
    this.failed.resolve();
  }

  async fewerThan(limit: number): Promise<void> {
    while (this.#pending >= limit) await this.#changed.wait();
  }

  #settle(): void {
    this.#pending--;
    this.#changed.notifyAll();
  }
}

export async function publishFrom<T>(
  publish: (item: T) => Promise<unknown>,
  source: Source<T>,
  options: WaitOptions,
): Promise<number> {
  waitOptions(options, 'publishFrom options');
  const inFlight = new InFlight(publish);
  // A failure does not wait for the source, which may never give another item.
  const read = (): Promise<void> => Promise.race([readSource(source, inFlight), inFlight.failed.promise]);
  await abortable(options.signal, read).catch((error: unknown) => inFlight.fail(error));
  await inFlight.fewerThan(1);
  if (inFlight.failure !== undefined) throw inFlight.failure.error;
  return inFlight.count;
}

async function readSource<T>(source: Source<T>, inFlight: InFlight<T>): Promise<void> {
  if (Symbol.asyncIterator in Object(source) || Symbol.iterator in Object(source)) {
    for await (const item of source as AsyncIterable<T>) {
      inFlight.add(item);
      await inFlight.fewerThan(MAX_IN_FLIGHT);
      if (inFlight.failure !== undefined) return;
    }
    return;
  }
  if (typeof (source as Subscribable<T> | undefined)?.subscribe !== 'function') {
    throw new MillraceError('INVALID_ARGUMENT', 'publishFrom takes an Observable, an async iterable or an iterable.');
  }
  // An Observable cannot be slowed down, so one that outruns the log ends in the appender's OVERLOADED.
  await new Promise<void>((complete, error) => {
    const subscription = (source as Subscribable<T>).subscribe({ next: (item) => inFlight.add(item), error, complete });
    void inFlight.failed.promise.then(() => subscription.unsubscribe());
  });
}
