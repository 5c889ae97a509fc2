import { MillraceError } from '../errors.ts';
import type { StreamId } from '../ports/log.ts';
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

/** An earlier moment to take for the present. In each partition it counts as no earlier than an offset. */
export interface AsOf {
  readonly timestamp: number;
  floorIn(partition: number): number;
}

/** Turns what a subscriber asks for into positions in one provider's log. */
export interface Positions {
  /** Where a subscription that is made now begins. */
  resolveStart(stream: StreamId, options: StartOptions, asOf?: AsOf): Promise<Starts>;
  /** What tells later whether the log still holds all that lay before these positions. */
  epochsOf(starts: Starts): Epochs | undefined;
  /** The same positions, each moved back to where the log was cut if it has lost its tail since. */
  surviving(starts: Starts, epochs: Epochs | undefined): Promise<Starts>;
  /** The partitions that may hold a stream's events, those that were added a moment ago included. */
  currentPartitionsOf(stream: StreamId): Promise<number[]>;
}

/** For a provider that stores nothing. */
export function noPositions(provider: string): Positions {
  return {
    async resolveStart(_stream, { from = 'latest', after, last }) {
      if (from === 'latest' && after === undefined && last === undefined) return [];
      const message = `"${provider}" is a simple provider, which stores nothing and cannot rewind. Use a durable one.`;
      throw new MillraceError('NOT_SUPPORTED', message);
    },
    epochsOf: () => undefined,
    surviving: async (starts) => starts,
    currentPartitionsOf: async () => [],
  };
}
