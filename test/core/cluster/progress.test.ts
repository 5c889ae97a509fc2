import { setTimeout as delay } from 'node:timers/promises';
import { Grain, storeStreams } from 'millrace';
import { expect, test } from 'vitest';
import { gate, keys, Numbers, testCluster } from './harness.ts';

test('the progress that a log hears of waits for a subscriber that only another silo has', async () => {
  const slowness = gate();
  class Slow extends Grain {
    static type = 'slow';
    static implicit = [Numbers];
    onActivate() {
      this.observe(Numbers, () => slowness.opened);
    }
  }
  const reported = new Map();
  const plain = storeStreams({ partitions: 4 });
  const createLog = (context) =>
    Object.assign(plain.createLog(context), {
      reportProgress: async (partition, offset) => void reported.set(partition, offset),
    });
  const total = () => [...reported.values()].reduce((sum, offset) => sum + offset, 0);
  const cluster = testCluster((name) => (name === 'a' ? [Slow] : []), {
    providers: { default: { ...plain, createLog } },
  });
  const [, b] = await cluster.startAll('ab');

  await Promise.all(keys.map((key) => b.stream(Numbers, key).next(1)));
  await expect.poll(() => reported.size).toBe(4);
  // Long enough for a few checkpoints.
  await delay(750);
  const whileStuck = total();
  slowness.open();

  expect(whileStuck).toBe(0);
  await expect.poll(total).toBe(keys.length);
});
