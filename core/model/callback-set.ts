import type { Remote } from '../calls/reference.ts';
import { bound, callable, shape } from '../options.ts';
import { addressOf } from './grain-ref.ts';

/** Options of `CallbackSet`. */
export interface CallbackSetOptions {
  /** A member that has not been added again for this long is dropped. By default only those that fail are. */
  readonly expireMs?: number | undefined;
  /** `Date.now` by default. A grain can pass `() => this.runtime.now()`. */
  readonly now?: (() => number) | undefined;
}

const setOptions = shape({ expireMs: bound, now: callable });

/** The callbacks, or grains, that a grain notifies. It is in memory, so members add themselves again now and then. */
export class CallbackSet<T> {
  readonly #members = new Map<string, { readonly reference: Remote<T>; readonly addedAt: number }>();
  readonly #expireMs: number;
  readonly #now: () => number;

  constructor(options: CallbackSetOptions = {}) {
    setOptions(options, 'CallbackSet options');
    this.#expireMs = options.expireMs ?? Number.POSITIVE_INFINITY;
    this.#now = options.now ?? Date.now;
  }

  get size(): number {
    this.#expire();
    return this.#members.size;
  }

  /** Adds a member, or renews it. */
  add(reference: Remote<T>): void {
    this.delete(reference);
    this.#members.set(nameOf(reference), { reference, addedAt: this.#now() });
    this.#expire();
  }

  /** Gives false if it was not a member. */
  delete(reference: Remote<T>): boolean {
    return this.#members.delete(nameOf(reference));
  }

  /** Calls all members at once, drops those whose call fails, and resolves with how many succeeded. It never rejects. */
  async notify(call: (member: Remote<T>) => unknown): Promise<number> {
    this.#expire();
    let reached = 0;
    const notifications = [...this.#members].map(async ([name, member]) => {
      try {
        await call(member.reference);
        reached++;
      } catch {
        if (this.#members.get(name) === member) this.#members.delete(name);
      }
    });
    await Promise.all(notifications);
    return reached;
  }

  #expire(): void {
    const oldest = this.#now() - this.#expireMs;
    for (const [name, { addedAt }] of this.#members) {
      if (addedAt > oldest) return;
      this.#members.delete(name);
    }
  }
}

function nameOf(reference: Remote<unknown>): string {
  const { type, key } = addressOf(reference);
  return `${type} ${key}`;
}
