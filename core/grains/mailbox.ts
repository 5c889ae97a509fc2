import type { Work } from './work.ts';

/** A queue that is threaded through its work, so that an empty one costs three fields. */
export class Mailbox {
  protected first: Work | undefined;
  #last: Work | undefined;
  protected length = 0;

  protected push(work: Work): void {
    work.previous = this.#last;
    if (this.#last === undefined) this.first = work;
    else this.#last.next = work;
    this.#last = work;
    this.length++;
  }

  protected unshift(work: Work): void {
    work.next = this.first;
    if (this.first === undefined) this.#last = work;
    else this.first.previous = work;
    this.first = work;
    this.length++;
  }

  protected shift(): Work | undefined {
    const work = this.first;
    if (work !== undefined) this.remove(work);
    return work;
  }

  protected remove(work: Work): void {
    const { previous, next } = work;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.#last = previous;
    else next.previous = previous;
    work.previous = work.next = undefined;
    this.length--;
  }

  /** Takes out, and fails, each work for which `errorFor` gives an error. */
  failWaiting(errorFor: (work: Work) => unknown): void {
    if (this.length === 0) return;
    const failed: [Work, unknown][] = [];
    for (let work = this.first; work !== undefined; work = work.next) {
      const error = errorFor(work);
      if (error !== undefined) failed.push([work, error]);
    }
    for (const [work] of failed) this.remove(work);
    for (const [work, error] of failed) work.fail(error);
  }
}
