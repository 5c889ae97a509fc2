import { test } from 'vitest';
import { survivesKill } from '../servers/cluster/support/kill.ts';
import { scratchDir } from '../support/scratch.ts';

test('silo processes that share the embedded store go on after kill -9 of one, with each event counted once', async ({
  annotate,
}) => {
  const backend = { store: ['embedded', { dataDir: scratchDir() }], provider: ['store', { partitions: 6 }] };
  await survivesKill({ describe: () => backend }, annotate);
});
