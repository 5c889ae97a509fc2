import type { GrainAddress } from 'millrace';

export interface Busy extends GrainAddress {
  /** Never more than the truth: what a grain did before it was last forgotten is left out. */
  count: number;
}

interface Entry extends Busy {
  /** The most that it can have done before it was admitted. */
  readonly credit: number;
}

const weightOf = ({ count, credit }: Entry): number => count + credit;

/**
 * Finds the busiest of any number of grains in fixed space. It is the Space-Saving sketch, except that it forgets half
 * of its entries at a time, so that counting stays one lookup. A grain with over `2 / capacity` of all the work is kept.
 */
export class Busiest {
  readonly #capacity: number;
  readonly #types = new Map<string, Map<string, Entry>>();
  #size = 0;
  #credit = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  add({ type, key }: GrainAddress, count: number): void {
    const known = this.#types.get(type)?.get(key);
    if (known !== undefined) {
      known.count += count;
      return;
    }
    if (this.#size >= this.#capacity) this.#forgetHalf();
    const keys = this.#types.get(type) ?? new Map<string, Entry>();
    this.#types.set(type, keys.set(key, { type, key, count, credit: this.#credit }));
    this.#size++;
  }

  all(): readonly Readonly<Busy>[] {
    return this.#entries();
  }

  #entries(): Entry[] {
    return [...this.#types.values()].flatMap((keys) => [...keys.values()]);
  }

  #forgetHalf(): void {
    const entries = this.#entries();
    this.#credit = Float64Array.from(entries, weightOf).sort()[entries.length >> 1] ?? 0;
    for (const entry of entries) {
      if (weightOf(entry) > this.#credit) continue;
      this.#types.get(entry.type)?.delete(entry.key);
      this.#size--;
    }
  }
}
