import type { GrainAddress, Silo } from 'millrace';
import { Busiest } from './busiest.ts';
import { Histogram, type Percentiles } from './histogram.ts';

const SAMPLE_MS = 1000;
export const MAX_SAMPLES = 900;
/** Asking for lag costs a request to each log, so it is done less often while nobody looks. */
const UNWATCHED_SAMPLES_PER_LAG = 10;
const SAMPLES_PER_PERIOD = 10;
const SKETCH_CAPACITY = 1024;
const BUSIEST_SHOWN = 10;

const noCounts = () => ({ published: 0, delivered: 0, calls: 0, failedCalls: 0, retries: 0, deadLetters: 0 });

/** What one silo did in the `durationMs` before `at`. */
export interface Sample extends Readonly<ReturnType<typeof noCounts>> {
  readonly number: number;
  readonly at: number;
  readonly durationMs: number;
  readonly deliveryMs: Percentiles | null;
  readonly callMs: Percentiles | null;
  readonly commitMs: Percentiles | null;
  /** As it was last read, or null while that is not known. */
  readonly lag: number | null;
}

export interface ActivityReport {
  /** Tells one run of the silo from the next, whose samples are numbered afresh. */
  readonly startedAt: number;
  readonly samples: readonly Sample[];
  /** Events and calls a second, over the last 10 to 20 seconds. */
  readonly types: Record<string, number>;
  readonly busiest: readonly (GrainAddress & { readonly perSecond: number })[];
}

/** Who did the work in some seconds. */
class Period {
  readonly began = performance.now();
  readonly grains = new Busiest(SKETCH_CAPACITY);
  readonly types = new Map<string, number>();

  add(grain: GrainAddress, count: number): void {
    this.grains.add(grain, count);
    this.types.set(grain.type, (this.types.get(grain.type) ?? 0) + count);
  }
}

/** The recent history of one silo, in bounded memory. */
export class Activity {
  readonly #silo: Silo;
  readonly #startedAt = Date.now();
  readonly #samples: Sample[] = [];
  readonly #delivery = new Histogram();
  readonly #call = new Histogram();
  readonly #commit = new Histogram();
  readonly #unwatch: () => void;
  readonly #timer: NodeJS.Timeout;
  #counts = noCounts();
  #period = new Period();
  #previous: Period | undefined;
  #number = 0;
  #askedAtNumber = Number.NEGATIVE_INFINITY;
  #sampledAt = performance.now();
  #lag: number | null = null;
  #readingLag = false;

  constructor(silo: Silo) {
    this.#silo = silo;
    this.#unwatch = silo.diagnostics.watch({
      called: (grain, _method, durationMs, failed) => {
        this.#counts.calls++;
        if (failed) this.#counts.failedCalls++;
        this.#call.add(durationMs);
        this.#period.add(grain, 1);
      },
      delivered: (grain, _provider, count, ageMs) => {
        this.#counts.delivered += count;
        this.#delivery.add(ageMs);
        this.#period.add(grain, count);
      },
      published: (_provider, count) => {
        this.#counts.published += count;
      },
      committed: (_records, durationMs) => this.#commit.add(durationMs),
      retried: () => void this.#counts.retries++,
      deadLettered: () => void this.#counts.deadLetters++,
    });
    this.#timer = setInterval(() => this.#sample(), SAMPLE_MS).unref();
    void this.#readLag();
  }

  /** `after` is the number of the last sample that the caller has. */
  report(after: number): ActivityReport {
    this.#askedAtNumber = this.#number;
    const periods = [this.#previous ?? [], this.#period].flat();
    const seconds = Math.max(1, (performance.now() - (this.#previous ?? this.#period).began) / 1000);
    const types = new Map<string, number>();
    const grains = new Map<string, GrainAddress & { perSecond: number }>();
    for (const period of periods) {
      for (const [type, count] of period.types) types.set(type, (types.get(type) ?? 0) + count / seconds);
      for (const { type, key, count } of period.grains.all()) {
        const name = `${type} ${key}`;
        grains.set(name, { type, key, perSecond: (grains.get(name)?.perSecond ?? 0) + count / seconds });
      }
    }
    return {
      startedAt: this.#startedAt,
      samples: this.#samples.filter(({ number }) => number > after),
      types: Object.fromEntries(types),
      busiest: [...grains.values()].sort((left, right) => right.perSecond - left.perSecond).slice(0, BUSIEST_SHOWN),
    };
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#unwatch();
  }

  #sample(): void {
    const now = performance.now();
    const number = ++this.#number;
    this.#samples.push({
      number,
      at: Date.now(),
      durationMs: Math.max(1, Math.round(now - this.#sampledAt)),
      ...this.#counts,
      deliveryMs: this.#delivery.take(),
      callMs: this.#call.take(),
      commitMs: this.#commit.take(),
      lag: this.#lag,
    });
    if (this.#samples.length > MAX_SAMPLES) this.#samples.shift();
    this.#sampledAt = now;
    this.#counts = noCounts();
    if (number % SAMPLES_PER_PERIOD === 0) [this.#previous, this.#period] = [this.#period, new Period()];
    const watched = number - this.#askedAtNumber < UNWATCHED_SAMPLES_PER_LAG;
    if (watched || number % UNWATCHED_SAMPLES_PER_LAG === 0) void this.#readLag();
  }

  async #readLag(): Promise<void> {
    if (this.#readingLag) return;
    this.#readingLag = true;
    try {
      const providers = Object.values((await this.#silo.status()).providers);
      const answered = providers.every(({ partitions, error }) => partitions.length > 0 || error === undefined);
      this.#lag = answered ? providers.reduce((sum, { lag }) => sum + lag, 0) : null;
    } catch {
      // The silo has stopped, which the chart shows as a gap.
      this.#lag = null;
    }
    this.#readingLag = false;
  }
}
