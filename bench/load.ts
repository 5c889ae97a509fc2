import type { Setting } from './row.ts';

export interface LoadOptions {
  readonly inFlight: number;
  /** Starts one operation. They are numbered from 0, in the order in which they start. */
  readonly send: (index: number) => Promise<unknown>;
  readonly onReply?: (reply: unknown, index: number) => void;
  /** Resolves once all that the operations have set going is done. The clock runs until then. */
  readonly settle?: () => Promise<unknown>;
}

/** Reading the clock for each operation would be a good part of the cost of the fastest. */
const OPERATIONS_A_LOOK = 32;

/** Keeps a fixed number of operations in flight. Both sides of a row are driven by it, so both bear its cost. */
export class Load {
  readonly #options: LoadOptions;
  #sent = 0;

  constructor(options: LoadOptions) {
    this.#options = options;
  }

  get sent(): number {
    return this.#sent;
  }

  /** Starts operations until either limit is reached, waits for all to settle, and gives their number a second. */
  async run({ count = Infinity, forMs = Infinity }: { count?: number; forMs?: number }): Promise<number> {
    const { inFlight, send, onReply, settle } = this.#options;
    const [first, startedAt] = [this.#sent, performance.now()];
    let end = first + count;
    const lane = async (): Promise<void> => {
      while (this.#sent < end) {
        const index = this.#sent++;
        if (index % OPERATIONS_A_LOOK === 0 && performance.now() - startedAt > forMs) end = 0;
        const reply = await send(index);
        onReply?.(reply, index);
      }
    };
    await Promise.all(Array.from({ length: inFlight }, lane));
    await settle?.();
    return perSecond(this.#sent - first, startedAt);
  }

  /** The steady rate: first one operation for each of `keys`, then a warm-up, and only then the clock. */
  async rate({ warmUpMs, measureMs }: Setting, keys: number): Promise<number> {
    await this.run({ count: keys });
    await this.run({ forMs: warmUpMs });
    return this.run({ forMs: measureMs });
  }
}

export const perSecond = (count: number, startedAt: number): number => (count * 1000) / (performance.now() - startedAt);
