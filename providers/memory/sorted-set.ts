const MAX_CHUNK = 512;

/** The first index from 0 to `length` at which `reached` holds, given that it then holds to the end. */
export function firstIndex(length: number, reached: (index: number) => boolean): number {
  let low = 0;
  let high = length;
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (reached(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** Items in order. They lie in short chunks, so that a change moves a few hundred of them however many there are. */
export class SortedSet<Item> {
  readonly #chunks: Item[][] = [];
  readonly #compare: (left: Item, right: Item) => number;

  constructor(compare: (left: Item, right: Item) => number) {
    this.#compare = compare;
  }

  /** The item must not be in the set. */
  add(item: Item): void {
    const [at, index] = this.#locate(item);
    const chunk = this.#chunks[at];
    if (chunk === undefined) this.#chunks.push([item]);
    else {
      chunk.splice(index, 0, item);
      if (chunk.length > MAX_CHUNK) this.#chunks.splice(at + 1, 0, chunk.splice(MAX_CHUNK / 2));
    }
  }

  /** The item must be in the set. */
  delete(item: Item): void {
    const [at, index] = this.#locate(item);
    const chunk = this.#chunks[at] as Item[];
    chunk.splice(index, 1);
    if (chunk.length === 0) this.#chunks.splice(at, 1);
  }

  /** The items at or after `first`. */
  *from(first: Item): Generator<Item> {
    for (let [at, index] = this.#locate(first); at < this.#chunks.length; at++, index = 0) {
      const chunk = this.#chunks[at] as Item[];
      for (; index < chunk.length; index++) yield chunk[index] as Item;
    }
  }

  #locate(item: Item): [chunk: number, index: number] {
    const chunks = this.#chunks;
    const reached = (other: Item | undefined): boolean => this.#compare(other as Item, item) >= 0;
    const at = firstIndex(chunks.length - 1, (index) => reached(chunks[index]?.at(-1)));
    const chunk = chunks[at] ?? [];
    return [at, firstIndex(chunk.length, (index) => reached(chunk[index]))];
  }
}
