// A message is small beside what it decodes to: one byte of MessagePack can be an object of 64. These estimates let a
// silo refuse what would fill its heap before it has decoded any of it.
import { MillraceError } from '../errors.ts';
import { HEAP_BYTES } from '../heap.ts';
import { survey } from '../values/survey.ts';

const MAX_MESSAGE_WEIGHT = Math.floor(HEAP_BYTES / 8);
const MAX_HELD_WEIGHT = Math.floor(HEAP_BYTES / 4);

/** About how much memory MessagePack takes once it is decoded. */
export const weigh = (bytes: Uint8Array): number => survey(bytes).weight;

/** Throws `TOO_LARGE` for a weight that no one message may have. */
export function checkWeight(weight: number): void {
  if (weight <= MAX_MESSAGE_WEIGHT) return;
  const message = `A message would take about ${weight} bytes once decoded, and the limit is ${MAX_MESSAGE_WEIGHT}`;
  throw new MillraceError('TOO_LARGE', `${message}, an eighth of the receiver's heap.`);
}

/** A quarter of the heap, for one kind of thing that clients make a silo hold. */
export class HeapShare {
  held = 0;
  readonly #refusal: string;

  constructor(refusal: string) {
    this.#refusal = refusal;
  }

  /** Whoever takes a weight subtracts it from `held` again. */
  take(weight: number): void {
    checkWeight(weight);
    if (this.held + weight > MAX_HELD_WEIGHT) throw new MillraceError('OVERLOADED', this.#refusal);
    this.held += weight;
  }
}
