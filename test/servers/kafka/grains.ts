import { defineStream, Grain, memoryStore, startSilo } from 'millrace';
import { kafkaStreams } from 'millrace/kafka';
import { onTestFinished } from 'vitest';
import { recordingLogger } from '../../support/scratch.ts';

export const Orders = defineStream('orders');

/** Keeps all that its stream brings, in order. */
export class Customer extends Grain {
  static type = 'customer';
  static implicit = [Orders];

  readonly #seen = this.state('seen', () => []);

  override onActivate() {
    this.observe(this.constructor.implicit[0], (order) => {
      this.#seen.update((seen) => {
        seen.push(order);
      });
    });
  }

  async seen() {
    return this.#seen.value;
  }
}

/** A silo whose default provider is Kafka. `seen(key)` gives what that customer has received. */
export async function kafkaSilo(kafka, options = {}) {
  const logger = recordingLogger();
  const providers = { default: kafkaStreams(kafka) };
  const silo = await startSilo({ grains: [Customer], store: memoryStore(), providers, logger, ...options });
  onTestFinished(() => silo.stop());
  return { silo, logger, seen: (key) => silo.grain(options.grains?.[0] ?? Customer, key).seen() };
}

export async function lagOf(silo) {
  return (await silo.status()).providers.default.lag;
}
