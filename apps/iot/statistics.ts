/** A running count, range and sum. It is plain data, so that a grain can store it. */
export type Tally = [count: number, min: number, max: number, sum: number, lost: number, scale: number];

export interface FieldFigures {
  readonly count: number;
  readonly min: number;
  readonly max: number;
  readonly mean: number;
}

/** Up to this size, 2^53 values cannot overflow a sum. */
const LARGE = 2 ** 960;
const SHRINK = 2 ** -64;

export const emptyTally = (first: number): Tally => [0, first, first, 0, 0, 1];

/** Sums by Neumaier's method, which keeps what each addition rounds away. Scaling by a power of two is exact. */
export function add(tally: Tally, value: number): void {
  tally[0]++;
  if (value < tally[1]) tally[1] = value;
  if (value > tally[2]) tally[2] = value;
  if (tally[5] === 1 && Math.abs(value) > LARGE) {
    tally[3] *= SHRINK;
    tally[4] *= SHRINK;
    tally[5] = SHRINK;
  }
  const before = tally[3];
  const term = value * tally[5];
  const sum = before + term;
  tally[3] = sum;
  tally[4] += Math.abs(before) >= Math.abs(term) ? before - sum + term : term - sum + before;
}

export function figuresOf([count, min, max, sum, lost, scale]: Readonly<Tally>): FieldFigures {
  return { count, min, max, mean: Math.min(max, Math.max(min, (sum + lost) / count / scale)) };
}
