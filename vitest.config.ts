import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

// Tests run the source. The programs that they spawn import 'millrace' too, and get the build.
const alias = [
  { find: /^millrace\/(admin|gateway|telemetry)$/, replacement: source('./apps/$1/index.ts') },
  { find: /^millrace$/, replacement: source('./index.ts') },
  { find: /^millrace\/testing$/, replacement: source('./testing/index.ts') },
  { find: /^millrace\/(kafka|mongodb|azure-queue)$/, replacement: source('./providers/$1/index.ts') },
];

// These need only Node too, but would take `npm test` past its five minutes.
const slow = [
  'test/apps/iot/{command,silos}.test.ts',
  'test/apps/chat/silos.test.ts',
  'test/apps/cli/{run,commands}.test.ts',
  'test/doors/files.test.ts',
  'test/faults/keys-and-scale.test.ts',
];

export default defineConfig({
  resolve: { alias },
  // By default Vite leaves out .cts files.
  oxc: { include: /\.[cm]?ts$/ },
  test: {
    testTimeout: 120_000,
    hookTimeout: 180_000,
    maxWorkers: 2,
    expect: { poll: { timeout: 30_000, interval: 10 } },
    projects: [
      {
        extends: true,
        test: {
          name: 'local',
          include: ['test/**/*.test.ts'],
          exclude: ['test/{servers,browser,package}/**', ...slow],
        },
      },
      { extends: true, test: { name: 'slow', include: slow } },
      { extends: true, test: { name: 'browser', include: ['test/browser/**/*.test.ts'] } },
      { extends: true, test: { name: 'package', include: ['test/package/**/*.test.ts'] } },
      { extends: true, test: { name: 'servers', include: ['test/servers/**/*.test.ts'] } },
    ],
  },
});
