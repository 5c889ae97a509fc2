import { defineStream, Grain, type Silo, type SiloOptions, startSilo } from 'millrace';
import { add, noTotals, type Reading, type Totals } from '../workload.ts';

export const Readings = defineStream<Reading>('readings');

/** Every event changes its stored state. */
export class Device extends Grain {
  static readonly type: string = 'device';
  static readonly implicit = [Readings];
  readonly #totals = this.state('totals', noTotals);

  override onActivate(): void {
    this.observe(Readings, (reading) => this._record(reading));
  }

  _record(reading: Reading): void {
    this.#totals.update((totals) => {
      add(totals, reading);
    });
  }

  async totals(): Promise<Totals> {
    return this.#totals.value;
  }
}

/** Stores nothing, like the yardsticks of the rows that use it. */
export class Counter extends Grain {
  static readonly type: string = 'counter';
  readonly #totals = noTotals();

  record(reading: Reading): number {
    return add(this.#totals, reading);
  }

  async totals(): Promise<Totals> {
    return this.#totals;
  }
}

export async function withSilo<Result>(options: SiloOptions, use: (silo: Silo) => Promise<Result>): Promise<Result> {
  const silo = await startSilo(options);
  try {
    return await use(silo);
  } finally {
    await silo.stop();
  }
}
