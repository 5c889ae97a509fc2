import { defineStream, Grain, startSilo } from 'millrace';
import { onTestFinished } from 'vitest';
import { z } from 'zod';
import { recordingLogger } from '../../support/scratch.ts';

export const Orders = defineStream('orders', { schema: z.looseObject({ n: z.number() }) });

export const upTo = (count) => Array.from({ length: count }, (_, n) => n);

/** A silo whose `customer` grains keep, in their state, each order that they get. `each` runs in the handler. */
export async function customerSilo(options, each = undefined) {
  class Customer extends Grain {
    static type = 'customer';
    static implicit = [Orders];
    #orders = this.state('orders', () => []);

    onActivate() {
      this.observe(Orders, async (order) => {
        this.#orders.update((orders) => void orders.push(order));
        await each?.(order, this);
      });
    }

    async orders() {
      return this.#orders.value;
    }
  }

  const logger = recordingLogger();
  const silo = await startSilo({ grains: [Customer], logger, ...options });
  onTestFinished(() => silo.stop());
  const orders = (key) => silo.grain(Customer, key).orders();
  return { silo, logger, orders, numbers: async (key) => (await orders(key)).map((order) => order.n) };
}

/** Tries a publish until it is acknowledged, as a producer with an id may. */
export async function persist(publish) {
  for (;;) {
    try {
      return await publish();
    } catch (error) {
      if (!/_UNAVAILABLE$|^TIMEOUT$/.test(error.code)) throw error;
    }
  }
}
