import { cpSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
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

const importing = (path) => `import type { Thing } from '${path}';\nexport type Other = Thing;\n`;
const ring = (size) =>
  Object.fromEntries(Array.from({ length: size }, (_, n) => [`core/log/${n}.ts`, importing(`./${(n + 1) % size}.ts`)]));

test.each([
  [
    'a type from a higher floor',
    { 'core/grains/a.ts': importing('../delivery/b.ts'), 'core/delivery/b.ts': '' },
    'higher',
  ],
  [
    'a circle of folders on one floor',
    { 'core/log/a.ts': importing('../wire/b.ts'), 'core/wire/b.ts': '', 'core/wire/c.ts': importing('../log/a.ts') },
    'circle of folders: log, wire',
  ],
  ['a circle of eleven files', ring(11), 'circle of 11 files'],
  ['a folder with no floor', { ...ring(2), 'core/windows/a.ts': '' }, 'has no floor'],
])('the check of the floors refuses %s', async (_, files, problem) => {
  const dir = scratchDir();
  await writeFiles(dir, files);

  expect(await attempt(dir, process.execPath, join(root, 'scripts/floors.mjs'))).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(problem),
  });
});

test('without core/reminders, only model, diagnostics and silo fail to compile', async () => {
  const dir = scratchDir();
  for (const name of ['core', 'package.json', 'tsconfig.json'])
    cpSync(join(root, name), join(dir, name), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(dir, 'node_modules'));
  rmSync(join(dir, 'core/reminders'), { recursive: true });
  const { stdout } = await attempt(dir, tool('tsc'), '--noEmit', '--pretty', 'false');

  const broken = new Set(Array.from(stdout.matchAll(/^core\/([^/(]+)/gm), ([, folder]) => folder));
  expect([...broken].sort()).toEqual(['diagnostics', 'model', 'silo']);
});
