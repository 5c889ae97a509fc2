import type { StoreLogOptions } from '../../core/ports/store.ts';
import { droppedThrough, RetentionClock } from '../memory/retention-clock.ts';
import type { Database } from './database.ts';
import type { Environment, Outcome, Plan } from './environment.ts';
import { Partition, type Trim } from './partition.ts';

/** What one step may remove, on top of what was appended since the step before, so that it always keeps up. */
const STEP_BYTES = 2 ** 20;

/** Keeps a log within its retention, in steps that share their commits with the appends. */
export class Trimmer {
  readonly #environment: Environment;
  readonly #log: number;
  readonly #options: StoreLogOptions;
  readonly #clock: RetentionClock;
  /** The log's weight at the last step, or at the start. */
  #measuredBytes: number;
  #appendedBytes = 0;
  /** A step needs new pages for all that it touches, so on a full disk steps start from one pack, and then double. */
  #maxStepBytes = Number.POSITIVE_INFINITY;
  #wanted = false;
  #weighing = false;
  #running: Promise<void> | undefined;
  #stepping: Promise<Outcome<boolean>> | undefined;
  #stopped = false;
  #failing = false;

  constructor(environment: Environment, database: Database, log: number, options: StoreLogOptions) {
    this.#environment = environment;
    this.#log = log;
    this.#options = options;
    this.#measuredBytes = this.#weigh(database);
    const newest = Math.max(...this.#partitions(database).map(({ lastTimestamp }) => lastTimestamp));
    this.#clock = new RetentionClock(options.retention.maxAgeMs, newest, () => this.#start());
  }

  /** Trims a log that is known to be over its size, and resolves after the first step. It never rejects. */
  async makeRoom(): Promise<void> {
    if (this.#measuredBytes <= this.#options.retention.maxBytes) return;
    this.#start();
    await this.#stepping?.catch(() => {});
  }

  appended(bytes: number, timestamp: number | undefined): void {
    if (timestamp !== undefined) this.#clock.stamped(timestamp);
    this.#appendedBytes += bytes;
    if (this.#measuredBytes + this.#appendedBytes > this.#options.retention.maxBytes) this.#start();
    else if (this.#environment.context.shared && !this.#weighing) void this.#weighAgain();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#clock.stop();
    await this.#running;
  }

  #start(): void {
    this.#wanted = true;
    if (!this.#stopped) this.#running ??= this.#run();
  }

  async #run(): Promise<void> {
    try {
      do {
        this.#stepping = this.#environment.free((database, scarce) => this.#step(database, scarce));
        const { applied, result: more } = await this.#stepping;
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
  #step(database: Database, scarce: boolean): Plan<boolean> {
    const now = Date.now();
    const cutoff = this.#clock.cutoff(now);
    const fronts = this.#partitions(database).map((partition, number) => {
      const trim: Trim = { start: partition.start, bytes: 0, droppedUntil: partition.droppedUntil ?? 0, deletes: [] };
      return { partition, number, trim, time: this.#clock.ageFrom(number, partition, trim.start, now) };
    });
    const { maxBytes } = this.#options.retention;
    let bytes = fronts.reduce((sum, { partition }) => sum + partition.bytes, 0);
    // Going a little below the bound spares a full log one more commit after every small append.
    const target = bytes > maxBytes ? maxBytes - Math.min(maxBytes / 64, STEP_BYTES / 2) : maxBytes;
    const allowed = scarce ? 1 : this.#maxStepBytes;
    const lowest = bytes - Math.min(allowed, STEP_BYTES + Math.min(this.#appendedBytes, 64 * STEP_BYTES));
    const held = ({ partition, trim }: (typeof fronts)[number]): number => partition.bytes - trim.bytes;
    while (bytes > lowest) {
      // Among packs of one millisecond the fullest partition gives way, so that a burst does not empty the first.
      const oldest = fronts.reduce((best, other) =>
        (other.time - best.time || held(best) - held(other)) < 0 ? other : best,
      );
      if (bytes <= target && oldest.time >= cutoff) break;
      bytes -= held(oldest);
      oldest.partition.trimPack(oldest.trim);
      bytes += held(oldest);
      oldest.trim.droppedUntil = droppedThrough(oldest.trim.droppedUntil, oldest.time, now);
      oldest.time = this.#clock.ageFrom(oldest.number, oldest.partition, oldest.trim.start, now);
    }
    this.#measuredBytes = bytes;
    this.#appendedBytes = 0;
    this.#wanted = false;
    const trimmed = fronts.filter(({ trim }) => trim.bytes > 0);
    this.#maxStepBytes = 2 * trimmed.reduce((sum, { trim }) => sum + trim.bytes, allowed);
    return { changes: trimmed.map(({ partition, trim }) => partition.planTrim(trim)), result: bytes <= lowest };
  }
}
