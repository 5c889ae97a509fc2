import type { Handler } from '../delivery/observers.ts';
import { giveUp } from '../delivery/retries.ts';
import { itemSpan } from '../delivery/spans.ts';
import { MillraceError } from '../errors.ts';
import { isVerbatim } from '../log/entry-codec.ts';
import type { Envelope, StreamEvent } from '../log/envelope.ts';
import { isObject } from '../options.ts';
import type { Definition } from '../schemas/definition.ts';
import type { ValueContext } from '../values/context.ts';
import { isThenable } from '../waiting.ts';

/** Handlers for a stream. Each is awaited before the next is called. It needs `next` or `nextBatch`. */
export interface ObserverObject<T> {
  /** Takes one item. If it throws, the event is tried again, and in the end becomes a dead letter. */
  next?: ((item: T, event: StreamEvent) => unknown) | undefined;
  /** Takes the items that are waiting, in order. It is used instead of `next` if there are both. */
  nextBatch?: ((items: T[], events: StreamEvent[]) => unknown) | undefined;
  /** Hears a producer's `error`, and never this observer's own throw. */
  error?(error: Error, event: StreamEvent): unknown;
  /** Hears a producer's `complete`. More events may follow. */
  complete?(event: StreamEvent): unknown;
  /**
   * Outside a grain, hears why the subscription has ended, unless its own handle ended it. With this, one that retention
   * overtakes ends with `EVENTS_LOST` instead of going on.
   */
  ended?(reason: MillraceError): void;
}

/** A function is short for `{ next }`. */
export type Observer<T> = ((item: T, event: StreamEvent) => unknown) | ObserverObject<T>;

/** Options of `observe`. */
export interface ObserveOptions {
  /** Serves only the subscription of this name. */
  readonly name?: string | undefined;
  /** How long one call of a handler may take. It replaces the type's `callTimeoutMs`, and `Infinity` switches it off. */
  readonly timeoutMs?: number | undefined;
}

/** An observer, with the definition whose schema shapes its items. Its methods return what the handler returns. */
export class Observation implements Handler {
  readonly definition: Definition;
  readonly name: string | undefined;
  readonly timeoutMs: number | undefined;
  /** The one that its grain set before it. */
  earlier: Observation | undefined;
  readonly #observer: Observer<never>;

  constructor(definition: Definition, observer: Observer<never>, options?: ObserveOptions) {
    if (!isObserver(observer)) {
      throw new MillraceError(
        'INVALID_ARGUMENT',
        'An observer is a function, or an object with a next or nextBatch function.',
      );
    }
    definition.validator?.prepare();
    this.definition = definition;
    this.name = options?.name;
    this.timeoutMs = options?.timeoutMs;
    this.#observer = observer;
  }

  get takesBatches(): boolean {
    return typeof this.#observer !== 'function' && this.#observer.nextBatch !== undefined;
  }

  /** How many of the events from `index` on go into one call: one, unless the observer takes batches. */
  span(events: readonly Envelope[], index: number, limit: number): number {
    return this.takesBatches ? itemSpan(events, index, limit) : 1;
  }

  /** Hands over `count` events, as `span` gave it. */
  deliver(
    events: readonly Envelope[],
    index: number,
    count: number,
    subscription: string,
    attempt: number,
    context: ValueContext,
  ): unknown {
    const observer = this.#observer as Observer<unknown>;
    const first = events[index] as Envelope;
    if (first.entry.kind !== 'item') {
      if (typeof observer === 'function') return undefined;
      const event = first.describe(subscription, attempt);
      return first.entry.kind === 'error'
        ? observer.error?.(first.take(context) as Error, event)
        : observer.complete?.(event);
    }
    if (typeof observer !== 'function' && observer.nextBatch !== undefined) {
      return this.#nextBatch(observer, events.slice(index, index + count), subscription, attempt, context);
    }
    const item = this.#item(first, context);
    const event = first.describe(subscription, attempt);
    return isThenable(item) ? item.then(this.#next.bind(this, event)) : this.#next(event, item);
  }

  #nextBatch(
    observer: ObserverObject<unknown>,
    batch: Envelope[],
    subscription: string,
    attempt: number,
    context: ValueContext,
  ): unknown {
    const items: unknown[] = [];
    try {
      for (const event of batch) items.push(this.#item(event, context));
    } catch (error) {
      void Promise.allSettled(items);
      throw error;
    }
    const described = batch.map((event) => event.describe(subscription, attempt));
    if (!items.some(isThenable)) return observer.nextBatch?.(items, described);
    return Promise.all(items).then((checked) => observer.nextBatch?.(checked, described));
  }

  #next(event: StreamEvent, item: unknown): unknown {
    const observer = this.#observer as Observer<unknown>;
    return typeof observer === 'function' ? observer(item, event) : observer.next?.(item, event);
  }

  #item(event: Envelope, context: ValueContext): unknown {
    try {
      const taken = event.take(context);
      const item = isThenable(taken)
        ? taken.then((decoded) => this.#shape(decoded, event, context))
        : this.#shape(taken, event, context);
      return isThenable(item) ? item.then(undefined, giveUp) : item;
    } catch (error) {
      return giveUp(error);
    }
  }

  /** Foreign events are validated here. Our own were when they were published, though maybe by another schema. */
  #shape(item: unknown, { entry }: Envelope, context: ValueContext): unknown {
    const { validator, recheck } = this.definition;
    if (validator === undefined) return item;
    let checked = item;
    if (entry.foreign || recheck === 'always') checked = validator.check(item);
    else if (recheck === 'auto') checked = validator.recheck(item, isVerbatim(entry), entry.timestamp, context);
    return isThenable(checked) ? checked.then((valid) => validator.present(valid)) : validator.present(checked);
  }
}

export function isObserver(value: unknown): boolean {
  if (!isObject(value)) return typeof value === 'function';
  const handlers = [value.next, value.nextBatch, value.error, value.complete, value.ended];
  return (
    (value.next ?? value.nextBatch) !== undefined &&
    handlers.every((handler) => handler === undefined || typeof handler === 'function')
  );
}
