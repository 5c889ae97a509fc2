import { defineStream, Grain, type StreamDefinition } from 'millrace';
import type { Order } from './order.ts';

/** The provider of `NewCustomers`. It is the store's own log, so nothing is written to the producer's topic. */
export const DIRECTORY = 'directory';

/** Grains cannot be listed, so each customer announces itself here, once, under the key 'all'. */
export const NewCustomers = defineStream<string>('new-customers', { provider: DIRECTORY });

export interface Total {
  orders: number;
  amount: bigint;
}

/** One customer's totals, by currency. By itself it can only be asked for them. */
export class Customer extends Grain {
  static readonly type = 'customer';

  readonly #totals = this.state('totals', () => new Map<string, Total>());

  async totals(): Promise<ReadonlyMap<string, Readonly<Total>>> {
    return this.#totals.value;
  }

  /** The total, the announcement and the place in the stream commit together, so each happens once. */
  protected async _count({ amount, currency }: Order): Promise<void> {
    if (this.#totals.value.size === 0) await this.stream(NewCustomers, 'all').next(this.key);
    this.#totals.update((totals) => {
      const total = totals.get(currency) ?? { orders: 0, amount: 0n };
      totals.set(currency, { orders: total.orders + 1, amount: total.amount + amount });
    });
  }
}

/** A customer that counts orders. Unless it is `subscribed`, only the replay of a dead letter brings it one. */
export function customerOf(orders: StreamDefinition<Order>, subscribed: boolean): typeof Customer {
  return class CountingCustomer extends Customer {
    static override readonly type = Customer.type;
    static readonly implicit = subscribed ? [orders] : [];

    override onActivate(): void {
      this.observe(orders, (order) => this._count(order));
    }
  };
}
