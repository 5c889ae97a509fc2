// A message is small beside what it decodes to: one byte of MessagePack can be an object of 64. These estimates let a
// silo refuse what would fill its heap before it has decoded any of it.
import { MillraceError } from '../errors.ts';
import { HEAP_BYTES } from '../heap.ts';

const MAX_MESSAGE_WEIGHT = Math.floor(HEAP_BYTES / 8);
const MAX_HELD_WEIGHT = Math.floor(HEAP_BYTES / 4);

const [SLOT_BYTES, TEXT_BYTES, OBJECT_BYTES] = [8, 24, 64];

/** About how much memory MessagePack takes once it is decoded. Malformed bytes are left for the decoder to refuse. */
export function weigh(bytes: Uint8Array): number {
  let weight = bytes.length;
  let position = 0;
  const skipCounted = (width: number): void => {
    let length = 0;
    for (let left = width; left > 0; left--) length = length * 256 + (bytes[position++] ?? 0);
    position += length;
  };
  while (position < bytes.length) {
    const tag = bytes[position++] as number;
    weight += SLOT_BYTES;
    if (tag < 0x80 || tag >= 0xe0) continue;
    if (tag < 0xa0 || tag >= 0xdc) {
      weight += OBJECT_BYTES;
      if (tag >= 0xdc) position += tag % 2 === 0 ? 2 : 4;
    } else if (tag < 0xc0 || tag >= 0xd9) {
      weight += TEXT_BYTES;
      if (tag < 0xc0) position += tag - 0xa0;
      else skipCounted(2 ** (tag - 0xd9));
    } else if (tag >= 0xc4 && tag <= 0xc6) {
      weight += 2 * OBJECT_BYTES;
      skipCounted(2 ** (tag - 0xc4));
    } else if (tag >= 0xca && tag <= 0xd3) position += 2 ** (tag % 4);
    else if (tag === 0xd4) position += 2;
  }
  return weight;
}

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
