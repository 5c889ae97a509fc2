import type { StoreLogOptions } from '../../core/ports/store.ts';
import { startAgeTimer } from '../memory/local-log.ts';
import type { Database } from './database.ts';
import type { Environment, Plan } from './environment.ts';
import { Partition, type Trim } from './partition.ts';

/** What one step may remove, on top of what was appended since the step before, so that it always keeps up. */
const STEP_BYTES = 2 ** 20;

/** Keeps a log within its retention, in steps that share their commits with the appends. */
export class Trimmer {
  readonly #environment: Environment;
  readonly #log: number;
  readonly #options: StoreLogOptions;
  readonly #timer: NodeJS.Timeout | undefined;
  /** The log's weight at the last step, or at the start. */
  #measuredBytes: number;
  #appendedBytes = 0;
  /** Entries from before this time must go. Only the timer moves it. */
  #cutoff = 0;
  #wanted = false;
  #weighing = false;
  #running: Promise<void> | undefined;
  #stopped = false;
  #failing = false;

  constructor(environment: Environment, database: Database, log: number, options: StoreLogOptions) {
    this.#environment = environment;
    this.#log = log;
    this.#options = options;
    this.#measuredBytes = this.#weigh(database);
    const { maxAgeMs } = options.retention;
    this.#timer = startAgeTimer(maxAgeMs, () => {
      this.#cutoff = Date.now() - maxAgeMs;
      this.#start();
    });
  }

  appended(bytes: number): void {
    this.#appendedBytes += bytes;
    if (this.#measuredBytes + this.#appendedBytes > this.#options.retention.maxBytes) this.#start();
    else if (this.#environment.context.shared && !this.#weighing) void this.#weighAgain();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    clearInterval(this.#timer);
    await this.#running;
  }

  #start(): void {
    this.#wanted = true;
    if (!this.#stopped) this.#running ??= this.#run();
  }

  async #run(): Promise<void> {
    try {
      do {
        const { applied, result: more } = await this.#environment.write('LOG_UNAVAILABLE', (db) => this.#step(db));
        if (more || applied.includes(false)) this.#wanted = true;
      } while (this.#wanted && !this.#stopped);
      this.#failing = false;
    } catch (error) {
      // The next append or tick tries again.
      this.#measuredBytes = Number.POSITIVE_INFINITY;
      if (!this.#failing) this.#environment.context.logger.warn({ err: error }, 'Could not trim the log.');
      this.#failing = true;
    }
    this.#running = undefined;
  }

  /** What other silos have appended counts too. One weighing serves all the appends of a commit. */
  async #weighAgain(): Promise<void> {
    this.#weighing = true;
    const bytes = await this.#environment.read('LOG_UNAVAILABLE', (database) => this.#weigh(database)).catch(() => 0);
    this.#weighing = false;
    if (bytes > this.#options.retention.maxBytes) this.#start();
  }

  #weigh(database: Database): number {
    return this.#partitions(database).reduce((sum, { bytes }) => sum + bytes, 0);
  }

  #partitions(database: Database): Partition[] {
    const length = this.#options.partitions;
    return Array.from({ length }, (_, partition) => new Partition(database, { log: this.#log, partition }));
  }

  /** The result says whether there is more to remove. */
  #step(database: Database): Plan<boolean> {
    const fronts = this.#partitions(database).map((partition) => {
      const trim: Trim = { start: partition.start, bytes: 0, droppedUntil: 0, deletes: [] };
      return { partition, trim, time: partition.timeAt(partition.start) };
    });
    const { maxBytes } = this.#options.retention;
    let bytes = fronts.reduce((sum, { partition }) => sum + partition.bytes, 0);
    // Going a little below the bound spares a full log one more commit after every small append.
    const target = bytes > maxBytes ? maxBytes - Math.min(maxBytes / 64, STEP_BYTES / 2) : maxBytes;
    const lowest = bytes - STEP_BYTES - Math.min(this.#appendedBytes, 64 * STEP_BYTES);
    const held = ({ partition, trim }: (typeof fronts)[number]): number => partition.bytes - trim.bytes;
    while (bytes > lowest) {
      // Among packs of one millisecond the fullest partition gives way, so that a burst does not empty the first.
      const oldest = fronts.reduce((best, other) =>
        (other.time - best.time || held(best) - held(other)) < 0 ? other : best,
      );
      if (bytes <= target && oldest.time >= this.#cutoff) break;
      bytes -= held(oldest);
      oldest.partition.trimPack(oldest.trim);
      bytes += held(oldest);
      oldest.time = oldest.partition.timeAt(oldest.trim.start);
    }
    this.#measuredBytes = bytes;
    this.#appendedBytes = 0;
    this.#wanted = false;
    const trimmed = fronts.filter(({ trim }) => trim.bytes > 0);
    return { changes: trimmed.map(({ partition, trim }) => partition.planTrim(trim)), result: bytes <= lowest };
  }
}
