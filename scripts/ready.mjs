// Installs and builds whatever is missing or stale, so that each npm script works on a fresh clone.
// Standard input and output are left alone: they belong to the program that runs next.
import { spawnSync } from 'node:child_process';
import { lstatSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const modified = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

function newest(path) {
  if (!statSync(join(root, path), { throwIfNoEntry: false })?.isDirectory()) return modified(path);
  // A folder's own time moves when a file is deleted from it.
  return Math.max(modified(path), ...readdirSync(join(root, path)).map((name) => newest(join(path, name))));
}

function run(command) {
  const { status } = spawnSync(command, { cwd: root, shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) {
    console.error(`"${command}" failed.`);
    process.exit(status ?? 1);
  }
}

// An install would empty a linked folder, which belongs to another checkout.
const linked = lstatSync(join(root, 'node_modules'), { throwIfNoEntry: false })?.isSymbolicLink();
if (!linked && modified('node_modules/.package-lock.json') < modified('package-lock.json')) {
  // The log level would otherwise be inherited, and `npm start --silent` would hide why the install failed.
  run('npm ci --include=dev --ignore-scripts --no-audit --loglevel=error');
}

const { include } = JSON.parse(readFileSync(join(root, 'tsconfig.json'), 'utf8'));
if (modified('dist/.built') < Math.max(...[...include, 'tsconfig.json'].map(newest))) run('node scripts/build.mjs');
