import type { Token } from './token.ts';

/** Where a subscription begins. Give at most one. */
export interface StartOptions {
  /** `'latest'` by default. A token's own event is included. */
  readonly from?: 'latest' | 'earliest' | Date | Token | undefined;
  /** Begins with the event after this one. */
  readonly after?: Token | undefined;
  /** Begins with the stream's latest `last` items, counted before any filter. */
  readonly last?: number | undefined;
}

/** The first offset that a subscription gets in each partition. It gets all of a partition that is not listed. */
export type Starts = readonly (readonly [partition: number, offset: number])[];

/** For a log that has epochs: the latest in each partition when some positions were taken. */
export type Epochs = readonly (readonly [partition: number, epoch: number])[];

export function startIn(starts: Starts, partition: number): number | undefined {
  for (const start of starts) if (start[0] === partition) return start[1];
  return undefined;
}
