import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDir } from '../support/scratch.ts';
import { attempt, root, tool, writeFiles } from './support.ts';

const inward = [
  '../../providers/memory/memory-store.ts',
  '../../filters/match.ts',
  '../../index.ts',
  '../../start-silo.ts',
];
const drivers = ['lmdb', 'kafkajs', 'kafkajs/src/index.js', 'mongodb', '@azure/storage-queue', 'sift'];

test.each([
  {
    folder: 'core/grains',
    refused: [...inward, ...drivers, '../../apps/iot/main.ts', 'millrace', 'millrace/kafka'],
    allowed: ['../ports/store.ts', '../subscriptions/filters.ts', 'node:crypto'],
  },
  {
    folder: 'apps/iot',
    refused: [...inward, '../../core/errors.ts'],
    allowed: ['millrace', 'millrace/kafka', '../shared/terminal.ts'],
  },
])('the linter refuses the imports that $folder must not have, and no others', async ({ folder, refused, allowed }) => {
  const dir = scratchDir();
  const forms = (path) => [
    `import { thing } from '${path}';`,
    `import type { Thing } from '${path}';`,
    `export * from '${path}';`,
    `await import('${path}');`,
  ];
  const lines = [...refused, ...allowed].flatMap(forms);
  await writeFiles(dir, {
    'biome.json': readFileSync(join(root, 'biome.json'), 'utf8'),
    ...Object.fromEntries(lines.map((line, n) => [`${folder}/case-${n}.ts`, line])),
  });
  const flags = ['--vcs-enabled=false', '--reporter=github', '--max-diagnostics=none'];
  const { stdout } = await attempt(dir, tool('biome'), 'lint', ...flags, folder);
  const errors = stdout.matchAll(/^::error title=lint\/style\/noRestrictedImports,.*case-(\d+)\.ts/gm);
  expect(Array.from(errors, ([, n]) => lines[n]).sort()).toEqual(refused.flatMap(forms).sort());
});
