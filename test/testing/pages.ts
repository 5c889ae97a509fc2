import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { scratchDir } from '../support/scratch.ts';

const root = fileURLToPath(new URL('../..', import.meta.url));

const node = (cwd, ...args) =>
  new Promise((resolve) => {
    execFile(process.execPath, args, { cwd }, (error, stdout, stderr) =>
      resolve({ failed: error !== null, output: stdout + stderr }),
    );
  });

/** The examples of a page of the docs. */
export function examplesOf(page, language = 'ts') {
  const text = readFileSync(join(root, 'docs', page), 'utf8');
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'))].map(([, code]) => code);
}

/** Runs a TypeScript program that uses node:test, in a project of its own, against the build. */
export async function runUnderNodeTest(program, files = {}) {
  const dir = scratchDir();
  mkdirSync(join(dir, 'node_modules'));
  symlinkSync(root, join(dir, 'node_modules', 'millrace'), 'junction');
  for (const [name, content] of Object.entries({ ...files, 'package.json': '{"type":"module"}', 'main.ts': program }))
    writeFileSync(join(dir, name), content);
  // The tests of the package check the types.
  const flags = ['--noCheck', '--noResolve', '--target', 'es2023', '--module', 'nodenext'];
  const built = await node(dir, join(root, 'node_modules/typescript/bin/tsc'), ...flags, 'main.ts');
  if (built.failed) throw new Error(built.output);
  const { failed, output } = await node(dir, '--test-reporter=tap', 'main.js');
  return { passed: Number(/^# pass (\d+)/m.exec(output)?.[1]), problems: failed ? output : '' };
}
