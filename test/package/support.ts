import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));

/** Each entry point's name, as a user imports it, and its declarations. */
export const entryPoints = Object.keys(manifest.exports)
  .filter((path) => manifest.exports[path].types)
  .map((path) => ({ name: manifest.name + path.slice(1), types: join(root, manifest.exports[path].types) }));

export const tool = (name) => join(root, 'node_modules', '.bin', name);

/** Runs a program to its end. A failure is a `status`, and does not reject. */
export function attempt(cwd, command, ...args) {
  return new Promise((resolve) => {
    execFile(command, args, { cwd, maxBuffer: 2 ** 26 }, (error, stdout, stderr) => {
      resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr });
    });
  });
}

/** Gives the standard output of a program that must succeed. */
export async function run(cwd, command, ...args) {
  const { status, stdout, stderr } = await attempt(cwd, command, ...args);
  if (status !== 0) throw new Error(`${command} ${args.join(' ')} ended with ${status}:\n${stdout}${stderr}`);
  return stdout;
}

export async function writeFiles(dir, files) {
  for (const [name, content] of Object.entries(files)) {
    await mkdir(dirname(join(dir, name)), { recursive: true });
    await writeFile(join(dir, name), typeof content === 'string' ? content : JSON.stringify(content));
  }
}
