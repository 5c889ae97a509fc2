import type { StreamId } from './log.ts';

/** A subscription's choice of filter: a registered name, and data that is stored with the subscription. */
export interface FilterChoice {
  /** `'match'`, or a name in `startSilo({ filters })`. */
  readonly name: string;
  /** Any storable value. It is kept with the subscription, and given to the filter. */
  readonly data?: unknown;
}

/** A condition that every delivered item meets: the field at `path` is one of `values`, or an array holding one. */
export interface FilterEquality {
  /** Property names, from the item down. Arrays on the way are searched element by element. */
  readonly path: readonly string[];
  /** The filter passes no item unless that field holds one of these. */
  readonly values: readonly (string | number | boolean)[];
}

/**
 * Decides which events a subscription gets. It runs where the log is read, before any grain is woken. Nothing checks
 * `Item`, and a record that another program wrote reaches a filter before it reaches its schema.
 */
export interface IStreamFilter<Data = unknown, Item = unknown> {
  /**
   * Must answer at once, always the same for the same input, and leave `item` unchanged.
   * A throw makes the event a dead letter. `filterData` is what `compile` returned, if there is one.
   */
  shouldDeliver(streamId: StreamId, item: Item, filterData: Data): boolean;

  /** Prepares a subscription's data once. A throw refuses the subscription. */
  compile?(data: unknown): Data;

  /** Lets the silo index the subscription, and skip `shouldDeliver` for items that cannot match. */
  equality?(filterData: Data): FilterEquality | undefined;
}
