// Compiles the source into dist/. Output goes to standard error, so that an app's standard output stays its own.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const require = createRequire(import.meta.url);
const manifest = require.resolve('typescript/package.json');
const compiler = join(dirname(manifest), require(manifest).bin.tsc);

const { status } = spawnSync(process.execPath, [compiler], { cwd: root, stdio: ['ignore', 2, 2] });
if (status !== 0) process.exit(status ?? 1);

// The compiler leaves behind the output of a source file that is gone, and `npm pack` would ship it.
for (const file of readdirSync(join(root, 'dist'), { recursive: true })) {
  const source = file.replace(/\.(c?)js$|\.d\.(c?)ts$/, '.$1$2ts');
  if (source !== file && !existsSync(join(root, source))) rmSync(join(root, 'dist', file), { force: true });
}
writeFileSync(join(root, 'dist', '.built'), '');
