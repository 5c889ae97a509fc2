// What the logs that live in the silo's own process share.
import { MillraceError } from '../../core/errors.ts';
import type { LogBounds } from '../../core/ports/log.ts';

/** A payload of 4 MiB, and room for the text beside it. */
export const MAX_ENTRY_BYTES = 4 * 2 ** 20 + 64 * 2 ** 10;
const PAGE_ENTRIES = 1024;
export const PAGE_BYTES = 2 ** 20;

/** How many entries a page may hold. It is at least one, so that every read moves on. */
export const pageLimit = (limit: number = PAGE_ENTRIES): number => Math.max(1, Math.min(limit, PAGE_ENTRIES));

export function checkPartition(partition: number, partitions: number): void {
  if (!Number.isInteger(partition) || partition < 0 || partition >= partitions) {
    throw new MillraceError('INVALID_ARGUMENT', `The log has ${partitions} partitions, and no partition ${partition}.`);
  }
}

export function checkOffset(partition: number, from: number, { start, end }: LogBounds): void {
  if (!Number.isInteger(from) || from < start || from > end) {
    throw new MillraceError(
      'OFFSET_OUT_OF_RANGE',
      `Offset ${from} was asked of partition ${partition}, which now runs from ${start} to ${end}.`,
    );
  }
}

/** The readers that wait at the ends of a log's partitions. */
export class Waiters {
  readonly #byPartition = new Map<number, Set<() => void>>();

  /** Resolves when the partition is woken or the signal aborts. */
  wait(partition: number, signal: AbortSignal | undefined): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    const waiting = this.#byPartition.get(partition) ?? new Set();
    this.#byPartition.set(partition, waiting);
    return new Promise((resolve) => {
      const finish = (): void => {
        waiting.delete(finish);
        signal?.removeEventListener('abort', finish);
        resolve();
      };
      waiting.add(finish);
      signal?.addEventListener('abort', finish);
    });
  }

  wake(partition: number): void {
    for (const finish of this.#byPartition.get(partition) ?? []) finish();
  }

  wakeAll(): void {
    for (const partition of this.#byPartition.keys()) this.wake(partition);
  }
}
