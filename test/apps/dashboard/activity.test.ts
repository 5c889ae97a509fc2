import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Activity, MAX_SAMPLES } from '../../../apps/dashboard/activity.ts';
import { Busiest } from '../../../apps/dashboard/busiest.ts';
import { Histogram } from '../../../apps/dashboard/histogram.ts';

const seeded = { seed: 9, numRuns: 100 };

test('the sketch stays within its capacity, never overcounts, and keeps every heavy grain', () => {
  const key = fc.oneof(fc.nat(2), fc.nat(1000));
  const work = fc.array(fc.tuple(key, fc.integer({ min: 1, max: 20 })), { minLength: 200, maxLength: 600 });
  const holds = (steps) => {
    const sketch = new Busiest(16);
    const truth = new Map();
    for (const [key, count] of steps) {
      sketch.add({ type: 'device', key: String(key) }, count);
      truth.set(String(key), (truth.get(String(key)) ?? 0) + count);
    }
    const error = (2 / 16) * steps.reduce((sum, [, count]) => sum + count, 0);
    const found = new Map(sketch.all().map(({ key, count }) => [key, count]));
    expect(found.size).toBeLessThanOrEqual(16);
    const misses = [...truth].map(([key, count]) => count - (found.get(key) ?? 0));
    expect(Math.min(...misses)).toBeGreaterThanOrEqual(0);
    expect(Math.max(...misses)).toBeLessThanOrEqual(error);
  };
  fc.assert(fc.property(work, holds), seeded);
});

test('percentiles are within 5%', () => {
  const durations = fc.array(fc.double({ min: 0.01, max: 1e10, noNaN: true }), { minLength: 1, maxLength: 300 });
  const holds = (values) => {
    const histogram = new Histogram();
    for (const value of values) histogram.add(value);
    const sorted = values.toSorted((left, right) => left - right);
    const { p50, p99 } = histogram.take();
    expect(Math.abs(p50 / sorted[Math.ceil(values.length * 0.5) - 1] - 1)).toBeLessThan(0.05);
    expect(Math.abs(p99 / sorted[Math.ceil(values.length * 0.99) - 1] - 1)).toBeLessThan(0.05);
    expect(histogram.take()).toBe(null);
  };
  fc.assert(fc.property(durations, holds), seeded);
});

test('history is bounded, a grain that has gone quiet leaves the list, and lag is seldom read unwatched', async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const unwatch = vi.fn();
  const watch = vi.fn(() => unwatch);
  const status = vi.fn(async () => ({ providers: { a: { lag: 3, partitions: [] }, b: { lag: 4, partitions: [] } } }));
  const activity = new Activity({ diagnostics: { watch }, status });
  const [monitor] = watch.mock.lastCall;
  monitor.called({ type: 'device', key: 'calm' }, 'count', 1, false);
  monitor.delivered({ type: 'device', key: 'busy' }, 'default', 30, 1);
  await vi.advanceTimersByTimeAsync(15_000);
  monitor.delivered({ type: 'device', key: 'busy' }, 'default', 15, 1);
  expect(status).toHaveBeenCalledTimes(2);
  expect(activity.report(0).busiest).toMatchObject([{ key: 'busy', perSecond: 3 }, { key: 'calm' }]);

  await vi.advanceTimersByTimeAsync(MAX_SAMPLES * 1000);
  const { samples, busiest } = activity.report(0);
  expect([samples.length, samples[0].number, samples.at(-1).lag, busiest]).toEqual([MAX_SAMPLES, 16, 7, []]);
  activity.stop();
  expect([unwatch.mock.calls.length, vi.getTimerCount()]).toEqual([1, 0]);
});
