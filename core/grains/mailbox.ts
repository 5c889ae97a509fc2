/** A queue that is threaded through its work, so that an empty one costs three fields. */
export class Mailbox<W extends { next: W | undefined; previous: W | undefined; fail(error: unknown): void }> {
  protected first: W | undefined;
  #last: W | undefined;
  protected length = 0;

  protected push(work: W): void {
    work.previous = this.#last;
    if (this.#last === undefined) this.first = work;
    else this.#last.next = work;
    this.#last = work;
    this.length++;
  }

  protected unshift(work: W): void {
    work.next = this.first;
    if (this.first === undefined) this.#last = work;
    else this.first.previous = work;
    this.first = work;
    this.length++;
  }

  protected shift(): W | undefined {
    const work = this.first;
    if (work !== undefined) this.remove(work);
    return work;
  }

  protected remove(work: W): void {
    const { previous, next } = work;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.#last = previous;
    else next.previous = previous;
    work.previous = work.next = undefined;
    this.length--;
  }

  /** Takes out, and fails, each work for which `errorFor` gives an error. */
  failWaiting(errorFor: (work: W) => unknown): void {
    if (this.length === 0) return;
    const failed: [W, unknown][] = [];
    for (let work = this.first; work !== undefined; work = work.next) {
      const error = errorFor(work);
      if (error !== undefined) failed.push([work, error]);
    }
    for (const [work] of failed) this.remove(work);
    for (const [work, error] of failed) work.fail(error);
  }
}
