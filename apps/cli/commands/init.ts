import { existsSync, lstatSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join, resolve } from 'node:path';
import { Failure } from '../failure.ts';
import { type Action, print } from '../invocation.ts';
import { PROJECT } from './init-project.ts';
import { TYPESCRIPT_PROJECT, TYPESCRIPT_TOOLS } from './init-typescript.ts';

/**
 * Where this copy of Millrace came from, as npm can install it again. The package is not on npm, so a bare name or a
 * version would fetch a stranger's, and gives nothing here.
 */
function ownSource(): string | undefined {
  const root = dirname(createRequire(import.meta.url).resolve('millrace/package.json'));
  if (basename(dirname(root)) !== 'node_modules') return `file:${root}`;
  const owner = dirname(dirname(root));
  try {
    const { dependencies, devDependencies } = JSON.parse(readFileSync(join(owner, 'package.json'), 'utf8'));
    const source = String(dependencies?.millrace ?? devDependencies?.millrace);
    if (source.startsWith('file:')) return `file:${resolve(owner, source.slice('file:'.length))}`;
    return /^(git|https?:)/.test(source) ? source : undefined;
  } catch {
    return undefined;
  }
}

const isInstalledFor = (dir: string): boolean =>
  existsSync(join(dir, 'node_modules', 'millrace')) || (dirname(dir) !== dir && isInstalledFor(dirname(dir)));

const JAVASCRIPT = { project: PROJECT, tools: undefined, checks: ['node --test'] };
const TYPESCRIPT = {
  project: TYPESCRIPT_PROJECT,
  tools: TYPESCRIPT_TOOLS,
  checks: ['tsc', 'node --import tsx --test app.test.ts'],
};

export const init: Action = async ([given = '.'], flags) => {
  const dir = resolve(given);
  const { project, tools, checks } = flags.typescript ? TYPESCRIPT : JAVASCRIPT;
  const isThere = (name: string): boolean => lstatSync(join(dir, name), { throwIfNoEntry: false }) !== undefined;
  const taken = Object.keys(project).filter(isThere);
  if (taken.length > 0)
    throw new Failure('INVALID_ARGUMENT', `${dir} already has ${taken.join(', ')}. Nothing was written.`);

  const source = ownSource();
  const manifest = {
    private: true,
    type: 'module',
    scripts: { start: 'millrace run', test: checks.join(' && ') },
    dependencies: source && { millrace: source },
    devDependencies: tools,
  };
  const files = {
    ...project,
    'package.json': `${JSON.stringify(manifest, undefined, 2)}\n`,
    '.gitignore': 'node_modules/\n.millrace/\n',
  };
  const kept = Object.keys(files).filter(isThere);
  const written = Object.entries(files).filter(([name]) => !kept.includes(name));
  mkdirSync(dir, { recursive: true });
  for (const [name, content] of written) writeFileSync(join(dir, name), content, { flag: 'wx' });

  const names = written.map(([name]) => name);
  const install = `npm install ${source === undefined ? '<the tarball or git URL of Millrace>' : JSON.stringify(source)}`;
  const specs = Object.entries(tools ?? {}).map(([name, version]) => `${name}@${version}`);
  print(flags, { dir, written: names, kept }, [
    `Wrote ${names.join(', ')} in ${dir}.`,
    ...(kept.length > 0 ? [`Left ${kept.join(' and ')} alone.`] : []),
    'Next, in that directory:',
    ...(isInstalledFor(dir) ? [] : [`  ${install}`]),
    ...(tools === undefined ? [] : [`  npm install --save-dev ${specs.join(' ')}`]),
    ...checks.map((check) => `  ${check === 'tsc' ? 'npx tsc' : check}`),
    '  npx millrace run',
  ]);
};
