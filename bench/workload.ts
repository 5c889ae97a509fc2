import { deepStrictEqual, strictEqual } from 'node:assert';

export const KEYS = 1000;

/** The five-field message of every row. */
export interface Reading {
  readonly device: string;
  readonly sequence: number;
  readonly celsius: number;
  readonly humidity: number;
  readonly isOnline: boolean;
}

/** What every handler keeps for its key. */
export interface Totals {
  count: number;
  celsius: number;
  /** Depends on the order of the readings, so that a swap shows as a loss or a repeat does. */
  digest: number;
}

export const noTotals = (): Totals => ({ count: 0, celsius: 0, digest: 0 });

export function add(totals: Totals, reading: Reading): number {
  totals.celsius += reading.celsius;
  totals.digest = (totals.digest * 31 + reading.sequence) & 0xffffff;
  return ++totals.count;
}

/** The element whose turn it is. */
export const inTurn = <T>(list: readonly T[], index: number): T => list[index % list.length] as T;

/** An endless, repeatable series of readings, in which the keys take turns with `runLength` readings each. */
export class Workload {
  readonly keys: readonly string[];
  readonly #runLength: number;

  constructor(keys = KEYS, runLength = 1) {
    this.keys = Array.from({ length: keys }, (_, index) => `device-${index}`);
    this.#runLength = runLength;
  }

  reading(sequence: number): Reading {
    return {
      device: inTurn(this.keys, Math.floor(sequence / this.#runLength)),
      sequence,
      celsius: (sequence % 97) + 0.25,
      humidity: sequence % 100,
      isOnline: sequence % 7 !== 0,
    };
  }

  readings(first: number, count: number): Reading[] {
    const readings = [];
    for (let sequence = first; sequence < first + count; sequence++) readings.push(this.reading(sequence));
    return readings;
  }

  /** What the first `count` readings add up to. */
  expected(count: number): Tally {
    const tally = new Tally();
    for (let sequence = 0; sequence < count; sequence++) tally.add(this.reading(sequence));
    return tally;
  }

  /** Throws unless every key has counted its share of the first `count` readings, each once and in order. */
  async check(count: number, totalsOf: (key: string) => Totals | Promise<Totals>): Promise<void> {
    const expected = this.expected(count);
    for (let first = 0; first < this.keys.length; first += KEYS) {
      const keys = this.keys.slice(first, first + KEYS);
      await Promise.all(keys.map(async (key) => checkTotals(key, await totalsOf(key), expected.of(key))));
    }
  }

  /** A call is answered with the number of readings that its key has had. */
  readonly checkReply = (reply: unknown, sequence: number): void => {
    const expected = Math.floor(sequence / this.keys.length) + 1;
    if (reply !== expected) strictEqual(reply, expected, `Call ${sequence} got ${reply}, and not ${expected}.`);
  };
}

export function checkTotals(key: string, found: Totals, expected: Totals): void {
  deepStrictEqual(found, expected, `${key} has ${JSON.stringify(found)}, and not ${JSON.stringify(expected)}.`);
}

/** The totals of all keys, for a side that has no grains. */
export class Tally {
  readonly #totals = new Map<string, Totals>();

  add(reading: Reading): number {
    return add(this.of(reading.device), reading);
  }

  of(key: string): Totals {
    let totals = this.#totals.get(key);
    if (totals === undefined) {
      totals = noTotals();
      this.#totals.set(key, totals);
    }
    return totals;
  }
}
