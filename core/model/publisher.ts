import { runChain } from '../calls/chain.ts';
import { MillraceError } from '../errors.ts';
import { asciiJson } from '../log/entry-codec.ts';
import type { Publication } from '../log/publication.ts';
import { revised } from '../log/publication.ts';
import { extrasOf, headersRule } from '../log/record.ts';
import type { Sequencer } from '../log/sequencer.ts';
import { abortSignal, flag, rule, shape } from '../options.ts';
import type { NewEntry } from '../ports/log.ts';
import type { DefinedStream } from '../schemas/definition.ts';
import { isUnchanged } from '../schemas/schema-change.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { contextRule, extendContext, NO_CONTEXT, type RequestContext } from '../values/request-context.ts';
import { type Awaitable, abortable, isThenable } from '../waiting.ts';
import type { Chains, PublishInfo } from './interceptors.ts';

export const MAX_ID_LENGTH = 256;

/** Options of `next`, `nextBatch`, `error` and `complete`. */
export interface PublishOptions {
  /**
   * Makes a retry safe: a later publish to the same stream with the same id is dropped, within the provider's
   * window. A batch's items get the ids `<id>#0`, `<id>#1` and so on. A simple stream ignores it.
   * A dropped publish still resolves, with the first one's token on the embedded log and with a later token elsewhere.
   */
  readonly id?: string | undefined;
  /** Added to the context that the event inherits. Its handlers run under it. */
  readonly context?: RequestContext | undefined;
  /** Headers for the Kafka record, or for each of a batch's. Other providers refuse them with `NOT_SUPPORTED`. */
  readonly headers?: Readonly<Record<string, string>> | undefined;
  /** Only for `complete`, and only on Kafka: writes the mark as a record with a null value. */
  readonly tombstone?: boolean | undefined;
  /** Stops the wait. The event may be published all the same. */
  readonly signal?: AbortSignal | undefined;
}

export const publishOptions = shape({
  id: rule(
    `text of 1 to ${MAX_ID_LENGTH} characters`,
    (id) => typeof id === 'string' && id.length > 0 && id.length <= MAX_ID_LENGTH && id.isWellFormed(),
  ),
  context: contextRule,
  headers: headersRule,
  tombstone: flag,
  signal: abortSignal,
});

/** The publishing half of a stream handle. `One` is what a single publish resolves with, and `Many` what a batch does. */
export abstract class Publisher<T, One, Many> {
  protected readonly location: DefinedStream;

  constructor(location: DefinedStream) {
    this.location = location;
  }

  protected abstract get values(): ValueContext;
  protected abstract get sequencer(): Sequencer;
  protected abstract get chain(): Chains['publish'];
  protected get inheritedContext(): RequestContext | undefined {
    return undefined;
  }

  protected get from(): GrainAddress | undefined {
    return undefined;
  }

  /** Encodes or copies the items before it returns. */
  protected abstract send(publication: Publication): Promise<unknown>;

  next(item: T, options?: PublishOptions): Promise<One> {
    return this.#publish('item', [item], false, options) as Promise<One>;
  }

  nextBatch(items: readonly T[], options?: PublishOptions): Promise<Many> {
    return this.#publish('item', items, true, options) as Promise<Many>;
  }

  error(error: unknown, options?: PublishOptions): Promise<One> {
    return this.#publish('error', [error], false, options) as Promise<One>;
  }

  complete(options?: PublishOptions): Promise<One> {
    return this.#publish('complete', [undefined], false, options) as Promise<One>;
  }

  /** Like `next`, but an item that is refused at once throws. */
  protected nextOrThrow(item: T): Promise<unknown> {
    return this.#intercept('item', [item], false, undefined);
  }

  #publish(
    kind: NewEntry['kind'],
    items: readonly unknown[],
    batch: boolean,
    options?: PublishOptions,
  ): Promise<unknown> {
    try {
      if (!Array.isArray(items)) throw new MillraceError('INVALID_ARGUMENT', 'nextBatch takes an array of items.');
      if (options !== undefined) publishOptions(options, 'publish options');
      return options === undefined
        ? this.#intercept(kind, items, batch, undefined)
        : abortable(options.signal, () => this.#intercept(kind, items, batch, options));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #intercept(
    kind: NewEntry['kind'],
    items: readonly unknown[],
    batch: boolean,
    options: PublishOptions | undefined,
  ): Promise<unknown> {
    const { id: stream, definition } = this.location;
    const context = extendContext(this.inheritedContext, options?.context);
    const extras = options && extrasOf(kind, options.headers, options.tombstone);
    const { chain } = this;
    if (chain.length === 0)
      return this.#checkAndSend({
        stream,
        kind,
        items,
        batch,
        id: options?.id,
        context: context && asciiJson(context),
        extras,
      });

    const own = kind === 'item' ? this.#copies(items) : items;
    const info: PublishInfo = {
      stream: { provider: definition.provider, ...stream },
      kind,
      items: own,
      from: this.from,
      context: context ?? NO_CONTEXT,
    };
    return runChain(chain, info, () => {
      const extended = extendContext(undefined, info.context);
      return this.#checkAndSend({
        stream,
        kind,
        items: own,
        batch,
        id: options?.id,
        context: extended && asciiJson(extended),
        extras,
      });
    });
  }

  #copies(items: readonly unknown[]): unknown[] {
    this.location.definition.validator?.prepare();
    return items.map((item) => copyValue(item, this.values, 'event'));
  }

  #checkAndSend(publication: Publication): Promise<unknown> {
    const { sequencer } = this;
    const validator = publication.kind === 'item' ? this.location.definition.validator : undefined;
    if (validator === undefined && sequencer.idle) return this.send(publication);

    // From here on the publish may have to wait, during which the caller is free to change its items.
    const copies = publication.kind === 'item' ? this.#copies(publication.items) : publication.items;
    const checked: Awaitable<unknown>[] = [];
    try {
      for (const item of copies) checked.push(validator === undefined ? item : validator.check(item));
    } catch (error) {
      void Promise.allSettled(checked);
      throw error;
    }
    const verbatim =
      validator && checked.map((item, index) => !isThenable(item) && isUnchanged(publication.items[index], item));
    const send = (items: unknown[]): Promise<unknown> => this.send(revised(publication, items, verbatim, undefined));
    if (sequencer.idle && !checked.some(isThenable)) return send(checked);
    return sequencer.after(publication.stream, Promise.all(checked), send);
  }
}
