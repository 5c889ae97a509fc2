import type { Work } from './work.ts';

/** A queue that is threaded through its work, so that an empty one costs three fields. */
export class Mailbox {
  protected first: Work | undefined;
  #last: Work | undefined;
  protected length = 0;
  /** How many of those waiting may pass the others. With none, there is no need to search. */
  protected interleaving = 0;

  protected push(work: Work): void {
    if (this.#last === undefined) this.first = work;
    else this.#last.next = work;
    this.#last = work;
    this.#count(work, 1);
  }

  protected unshift(work: Work): void {
    work.next = this.first;
    this.first = work;
    this.#last ??= work;
    this.#count(work, 1);
  }

  protected shift(): Work | undefined {
    const work = this.first;
    if (work === undefined) return undefined;
    this.first = work.next;
    if (this.first === undefined) this.#last = undefined;
    work.next = undefined;
    this.#count(work, -1);
    return work;
  }

  protected takeFirst(wanted: (work: Work) => boolean): Work | undefined {
    for (let before: Work | undefined, work = this.first; work !== undefined; before = work, work = work.next) {
      if (!wanted(work)) continue;
      if (before === undefined) return this.shift();
      before.next = work.next;
      if (this.#last === work) this.#last = before;
      work.next = undefined;
      this.#count(work, -1);
      return work;
    }
    return undefined;
  }

  /** Takes out, and fails, each work for which `errorFor` gives an error. */
  failWaiting(errorFor: (work: Work) => unknown): void {
    if (this.length === 0) return;
    const failed: [Work, unknown][] = [];
    for (let left = this.length; left > 0; left--) {
      const work = this.shift() as Work;
      const error = errorFor(work);
      if (error === undefined) this.push(work);
      else failed.push([work, error]);
    }
    for (const [work, error] of failed) work.fail(error);
  }

  #count(work: Work, change: number): void {
    this.length += change;
    if (work.interleaves) this.interleaving += change;
  }
}
