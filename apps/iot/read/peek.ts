export interface Peeked<T> {
  readonly head: T[];
  /** The head is all that there is. */
  readonly ended: boolean;
  /** The head again, and then the rest. */
  readonly all: AsyncIterable<T>;
}

/** Reads ahead until `enough` says so. It is asked once for each new item. */
export async function peek<T>(source: AsyncIterable<T>, enough: (item: T) => boolean): Promise<Peeked<T>> {
  const iterator = source[Symbol.asyncIterator]();
  const head: T[] = [];
  let next = await iterator.next();
  for (; !next.done; next = await iterator.next()) {
    head.push(next.value);
    if (enough(next.value)) break;
  }
  async function* all(): AsyncGenerator<T> {
    try {
      yield* head;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return { head, ended: next.done === true, all: all() };
}
