import { isDeepStrictEqual } from 'node:util';
import { MillraceError, messageOf, quote } from '../errors.ts';
import type { Envelope } from '../log/envelope.ts';
import { suggest } from '../options.ts';
import type { FilterChoice, FilterEquality, IStreamFilter } from '../ports/filter.ts';
import { decodeValue, encodeValue, unshared } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import { ignore, isThenable } from '../waiting.ts';

const MAX_FILTER_BYTES = 256 * 1024;

/** A filter choice with its data encoded. */
export interface StoredFilter {
  readonly name: string;
  readonly data: Uint8Array;
}

/** A filter that is ready for one subscription. */
export class Filter {
  readonly stored: StoredFilter;
  readonly equality: FilterEquality | undefined;
  readonly #filter: IStreamFilter;
  readonly #data: unknown;

  constructor(stored: StoredFilter, filter: IStreamFilter, data: unknown) {
    this.stored = stored;
    this.#filter = filter;
    this.#data = filter.compile === undefined ? data : filter.compile(data);
    this.equality = filter.equality?.(this.#data);
  }

  /** The event if it passes, nothing if it does not, and a dead letter if the filter throws. Marks always pass. */
  apply(event: Envelope): Envelope | undefined {
    const { kind, namespace, key } = event.entry;
    if (kind !== 'item' || event.fault !== undefined) return event;
    try {
      const verdict: unknown = this.#filter.shouldDeliver({ namespace, key }, event.peek(), this.#data);
      if (!isThenable(verdict)) return verdict ? event : undefined;
      verdict.then(undefined, ignore);
      throw new MillraceError(
        'INVALID_FILTER',
        `The filter "${this.stored.name}" returned a promise. It must answer at once.`,
      );
    } catch (error) {
      return event.withFault(error);
    }
  }
}

/** The filters that a silo knows by name. */
export class Filters {
  readonly #byName: ReadonlyMap<string, IStreamFilter>;
  readonly #values: ValueContext;

  constructor(filters: Readonly<Record<string, IStreamFilter>>, values: ValueContext) {
    this.#byName = new Map(Object.entries(filters));
    this.#values = values;
  }

  /** Throws `INVALID_FILTER` unless the filter exists and accepts its data. */
  check(choice: FilterChoice | undefined): StoredFilter | undefined {
    if (choice === undefined) return undefined;
    const data = this.#encode(choice);
    if (data.length > MAX_FILTER_BYTES) {
      throw new MillraceError(
        'INVALID_FILTER',
        `A filter's data may weigh ${MAX_FILTER_BYTES} bytes, and this weighs ${data.length}.`,
      );
    }
    return this.#compile({ name: choice.name, data }).stored;
  }

  /** For a stored subscription. If its filter has gone or refuses its data, its events become dead letters that say so. */
  restore(stored: StoredFilter | undefined, providerDefault?: FilterChoice): Filter | undefined {
    const chosen = stored ?? this.check(providerDefault);
    if (chosen === undefined) return undefined;
    try {
      return this.#compile(chosen);
    } catch (error) {
      const shouldDeliver = (): never => {
        throw error;
      };
      return new Filter(chosen, { shouldDeliver }, undefined);
    }
  }

  choiceOf(stored: StoredFilter | undefined): FilterChoice | undefined {
    return stored && { name: stored.name, data: decodeValue(stored.data, this.#values) };
  }

  /** Throws unless a subscription that is made again under its name has the same filter as before. */
  assertSame(name: string, before: StoredFilter | undefined, now: StoredFilter | undefined): void {
    if (isDeepStrictEqual(this.choiceOf(before), this.choiceOf(now))) return;
    const message = `The subscription ${quote(name)} exists with another filter. Unsubscribe first, or choose another name.`;
    throw new MillraceError('SUBSCRIPTION_CONFLICT', message);
  }

  #encode({ name, data }: FilterChoice): Uint8Array {
    try {
      return unshared(encodeValue(data, this.#values.classes, 'filter.data'));
    } catch (cause) {
      throw new MillraceError(
        'INVALID_FILTER',
        `The filter "${name}" takes data that can be stored. ${messageOf(cause)}`,
        { cause },
      );
    }
  }

  #compile(stored: StoredFilter): Filter {
    const filter = this.#byName.get(stored.name);
    if (filter === undefined) {
      const hint = suggest(stored.name, [...this.#byName.keys()]);
      throw new MillraceError(
        'INVALID_FILTER',
        `No filter is named "${stored.name}" in startSilo({ filters }). ${hint}`,
      );
    }
    try {
      return new Filter(stored, filter, decodeValue(stored.data, this.#values));
    } catch (cause) {
      if (cause instanceof MillraceError) throw cause;
      throw new MillraceError('INVALID_FILTER', `The filter "${stored.name}" refuses its data: ${messageOf(cause)}`, {
        cause,
      });
    }
  }
}
