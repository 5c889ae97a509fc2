// These need no server. They are here because failover takes real seconds.
import { expect, test, vi } from 'vitest';
import { playSeed } from '../faults/model/play.ts';
import { MORE_SEEDS } from '../faults/model/seeds.ts';

vi.setConfig({ maxConcurrency: MORE_SEEDS.length });

test.concurrent.each(MORE_SEEDS)('the promises hold while the world changes (seed %i)', async (seed) => {
  const { failures, report } = await playSeed(seed);
  expect(failures, report).toEqual([]);
});
