import { expect } from 'vitest';
import { Orders } from './grains.ts';
import { range } from './support.ts';

/** Publishes rising numbers to several keys until it is stopped, trying each again under its id as a user would. */
export function startLoad(silo, keyCount = 12) {
  const counts = range(keyCount).map(() => 0);
  const errors = [];
  let stopping = false;
  const publishers = range(keyCount).map(async (key) => {
    for (let failed = false; failed || !stopping; ) {
      try {
        await silo.stream(Orders, key).next(counts[key], { id: `${counts[key]}` });
        counts[key]++;
        failed = false;
      } catch (error) {
        if (error.code !== 'LOG_UNAVAILABLE') throw error;
        errors.push(error);
        failed = true;
      }
      // A pace that leaves the brokers some of the processor.
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
  });

  return {
    errors,
    /** Resolves once every key has had more events acknowledged. */
    async progress() {
      const targets = counts.map((count) => count + 20);
      await expect.poll(() => counts.every((count, key) => count >= targets[key]), { timeout: 90_000 }).toBe(true);
    },
    /** Gives, for each key, what its grain must have seen. */
    async stop() {
      stopping = true;
      await Promise.all(publishers);
      return counts.map(range);
    },
  };
}
