import type { Log, LogBounds, LogEntry, LogInfo, LogPage, NewEntry, ReadRequest } from '../ports/log.ts';

/** From the log's own offset `from` on, the silo counts `by` higher, and its epochs by `generation` steps higher. */
export type Shift = readonly [from: number, by: number, generation: number];

/** For each partition that has had a loss, in rising order. */
export type Shifts = Readonly<Record<number, readonly Shift[]>>;

const EPOCH_STEP = 2 ** 32;
export const UNSHIFTED: readonly Shift[] = [[0, 0, 0]];

/** The log's own offset for one of the silo's. One that was lost gives the first that came after the loss. */
export function ownOffset(shifts: readonly Shift[], offset: number): number {
  for (const [index, [from, by]] of shifts.entries()) {
    if (offset - by < (shifts[index + 1]?.[0] ?? Number.POSITIVE_INFINITY)) return Math.max(from, offset - by);
  }
  return offset;
}

/**
 * A log that has been replaced or has lost its tail, as the silo sees it once that is accepted: what came after the
 * loss has offsets beyond all that were given out before. So every stored cursor, checkpoint and token stays true.
 */
export class ShiftedLog implements Log {
  readonly countPartitions?: () => Promise<number>;
  readonly reportProgress?: (partition: number, offset: number) => Promise<void>;
  readonly #log: Log;
  readonly #shifts: Shifts;

  constructor(log: Log, shifts: Shifts) {
    this.#log = log;
    this.#shifts = shifts;
    const [count, report] = [log.countPartitions?.bind(log), log.reportProgress?.bind(log)];
    if (count !== undefined) this.countPartitions = count;
    if (report !== undefined)
      this.reportProgress = (partition, offset) => report(partition, this.#own(partition, offset));
  }

  open(): Promise<LogInfo> {
    return this.#log.open();
  }

  async append(partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const own = entries.map((entry) =>
      entry.floor === undefined ? entry : { ...entry, floor: this.#own(partition, entry.floor) },
    );
    const shifted = (offsets: number[]): number[] => offsets.map((offset) => this.#shifted(partition, offset));
    return this.#log.append(partition, own).then(shifted, (error: { appended?: number[] }) => {
      if (Array.isArray(error?.appended)) error.appended = shifted(error.appended);
      throw error;
    });
  }

  async read(partition: number, request: ReadRequest): Promise<LogPage> {
    const from = this.#own(partition, request.from);
    const next = this.#shifted(partition, from);
    if (next > request.from) return { entries: [], next };
    const page = await this.#log.read(partition, { ...request, from });
    return {
      entries: page.entries.map((entry) => this.#entry(partition, entry)),
      next: this.#shifted(partition, page.next),
    };
  }

  async bounds(partition: number): Promise<LogBounds> {
    const bounds = await this.#log.bounds(partition);
    const { start, end, epoch } = bounds;
    const shifts = this.#shifts[partition] ?? UNSHIFTED;
    return {
      ...bounds,
      start: this.#shifted(partition, start),
      end: this.#shifted(partition, end),
      gaps: shifts.flatMap(([from, by], index) =>
        by === 0 ? [] : { from: index === 0 ? 0 : from + (shifts[index - 1] as Shift)[1], to: from + by },
      ),
      epoch: this.#epoch(partition, end, epoch),
    };
  }

  async offsetAt(partition: number, timestamp: number): Promise<number> {
    return this.#shifted(partition, await this.#log.offsetAt(partition, timestamp));
  }

  async firstOffset(partition: number): Promise<number | undefined> {
    const own = await this.#log.firstOffset?.(partition);
    return own === undefined ? undefined : this.#shifted(partition, own);
  }

  async endOfEpoch(partition: number, epoch: number): Promise<number | undefined> {
    const own = epoch - this.#at(partition, Number.POSITIVE_INFINITY)[2] * EPOCH_STEP;
    const end = own < 0 ? undefined : await this.#log.endOfEpoch?.(partition, own);
    return end === undefined ? undefined : this.#shifted(partition, end);
  }

  close(): Promise<void> {
    return this.#log.close();
  }

  #entry(partition: number, entry: LogEntry): LogEntry {
    const { offset, floor, epoch } = entry;
    return {
      ...entry,
      offset: this.#shifted(partition, offset),
      floor: floor === undefined ? undefined : this.#shifted(partition, floor),
      epoch: this.#epoch(partition, offset, epoch),
    };
  }

  #at(partition: number, own: number): Shift {
    const shifts = this.#shifts[partition] ?? UNSHIFTED;
    return shifts.findLast(([from]) => from <= own) ?? (shifts[0] as Shift);
  }

  #shifted(partition: number, own: number): number {
    return own + this.#at(partition, own)[1];
  }

  #own(partition: number, offset: number): number {
    return ownOffset(this.#shifts[partition] ?? UNSHIFTED, offset);
  }

  #epoch(partition: number, own: number, epoch: number | undefined): number | undefined {
    return epoch === undefined ? undefined : epoch + this.#at(partition, own)[2] * EPOCH_STEP;
  }
}
