import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import semver from 'semver';
import { beforeAll, describe, expect, test } from 'vitest';
import { freePort, scratchDir } from '../support/scratch.ts';
import { attempt, entryPoints, manifest, root, run, tool, writeFiles } from './support.ts';

const node = (dir, ...args) => run(dir, process.execPath, ...args);

/** The very first Node that `engines` admits, from the npm registry. */
async function oldestNode(dir) {
  const version = `${manifest.engines.node.replace('>=', '')}.0`;
  const found = await run(
    dir,
    'npx',
    '--yes',
    '--prefer-offline',
    '-p',
    `node@${version}`,
    'node',
    '-p',
    'process.execPath',
  );
  expect(await run(dir, found.trim(), '--version')).toBe(`v${version}\n`);
  return found.trim();
}

async function compile(dir, files) {
  const strictness = { strict: true, exactOptionalPropertyTypes: true, noUncheckedIndexedAccess: true };
  const compilerOptions = { ...strictness, target: 'ES2023', module: 'NodeNext', types: ['node'], noEmit: true };
  await writeFiles(dir, { 'tsconfig.json': { compilerOptions: { ...compilerOptions, skipLibCheck: false }, files } });
  return attempt(dir, tool('tsc'), '--pretty', 'false');
}

async function installInto(dir, ...specs) {
  await writeFiles(dir, { 'package.json': { name: 'consumer', private: true, type: 'module' } });
  await run(dir, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...specs);
  cpSync(join(import.meta.dirname, 'fixtures'), dir, { recursive: true });
}

async function expectExampleToWork(dir) {
  expect(JSON.parse(await node(dir, 'example.mjs', '--subscribe'))).toEqual({
    token: expect.stringMatching(/^[\w.~-]+$/),
    readings: 2,
    told: ['east'],
    history: ['east', 'west'],
  });
  // The state, the log and the engineer's subscription all outlive the process.
  expect(JSON.parse(await node(dir, 'example.mjs'))).toMatchObject({
    readings: 4,
    told: ['east'],
    history: ['east', 'east', 'west', 'west'],
  });
}

describe('the packed tarball, in an empty project', () => {
  let [dir, tarball, oldest] = ['', '', ''];

  beforeAll(async () => {
    dir = mkdtempSync(join(tmpdir(), 'millrace-'));
    await run(root, 'npm', 'pack', '--ignore-scripts', '--pack-destination', dir);
    tarball = `./${readdirSync(dir)[0]}`;
    oldest = await oldestNode(dir);
    await installInto(dir, tarball, `@types/node@${manifest.devDependencies['@types/node']}`);
    return () => rmSync(dir, { recursive: true, force: true });
  });

  test('runs a plain JavaScript program', () => expectExampleToWork(dir));

  test('brings no optional driver with it', () => {
    const present = (name) => existsSync(join(dir, 'node_modules', name));
    expect([manifest.name, ...Object.keys(manifest.peerDependencies)].filter(present)).toEqual([manifest.name]);
  });

  test('brings no package that asks for a newer Node', async () => {
    const { packages } = JSON.parse(readFileSync(join(dir, 'package-lock.json'), 'utf8'));
    const version = (await run(dir, oldest, '--version')).trim();
    const tooNew = Object.entries(packages).filter(
      ([, { engines }]) => !semver.satisfies(version, engines?.node ?? '*'),
    );
    expect(tooNew.map(([path]) => path)).toEqual([]);
  });

  test('passes publint', () => run(dir, tool('publint'), 'run', tarball, '--strict'));

  // The profile leaves out the resolvers that know nothing of `exports`, or of requiring an ES module.
  test('passes Are The Types Wrong', () => run(dir, tool('attw'), tarball, '--profile', 'esm-only'));

  test('has declarations that a strict project compiles against, as an ES module or as CommonJS', async () => {
    const exported = entryPoints.map(({ name }, n) => `export * as entry${n} from '${name}';`).join('\n');
    await writeFiles(dir, { 'entry-points.ts': exported, 'entry-points.cts': exported });
    const files = ['consumer.ts', 'entry-points.ts', 'entry-points.cts'];
    expect(await compile(dir, files)).toMatchObject({ stdout: '', status: 0 });
  });

  test('has declarations that make each wrong use a compile error', async () => {
    const lines = readFileSync(join(dir, 'misuse.ts'), 'utf8').split('\n');
    const { stdout } = await compile(dir, ['misuse.ts']);
    const refused = new Set(Array.from(stdout.matchAll(/^misuse\.ts\((\d+),/gm), ([, line]) => lines[line - 1]));
    expect([...refused]).toEqual(lines.filter((line) => line.includes('// error: ')));
  });

  test.each(entryPoints)('gives require($name) the same exports as import, on the oldest Node', async ({ name }) => {
    const program = `const required = require('${name}');
      import('${name}').then((imported) => console.log(String(Object.keys(required).length > 0 && required === imported)));`;
    expect(await run(dir, oldest, '--input-type=commonjs', '--eval', program)).toBe('true\n');
  });

  test('runs a CommonJS program on the oldest Node', async () => {
    const outcome = await attempt(dir, oldest, 'example.cjs');
    expect(outcome).toEqual({ status: 0, stderr: '', stdout: '{"count":1,"health":200,"tested":1}\n' });
  });

  test.each([
    ['mongodb', 'mongodb', `store: it.mongoStore({ url: 'mongodb://' + address, database: 'd' })`],
    [
      'azure-queue',
      '@azure/storage-queue',
      `providers: { inbox: it.azureQueueStreams({ queues: ['inbox'], connectionString:
        'DefaultEndpointsProtocol=http;AccountName=a;AccountKey=a2V5;QueueEndpoint=http://' + address + '/a' }) }`,
    ],
  ])('says what to install when millrace/%s has no driver', async (entryPoint, driver, options) => {
    const program = `import { memoryStore, startSilo } from 'millrace';
      import * as it from 'millrace/${entryPoint}';
      const address = '127.0.0.1:${await freePort()}';
      await startSilo({ store: memoryStore(), ${options} }).then((silo) => silo.stop(), (error) => console.log(error.message));`;
    const said = await node(dir, '--input-type=module', '--eval', program);
    expect(said).toMatch(new RegExp(`^DRIVER_MISSING: .*npm install .*${driver}`));
  });
});

test('a git URL of the last commit builds itself in an empty project, and runs the same program', async () => {
  const dir = scratchDir();
  const commit = (await run(root, 'git', 'rev-parse', 'HEAD')).trim();
  await installInto(dir, `git+${pathToFileURL(root)}#${commit}`);
  await expectExampleToWork(dir);
}, 400_000);
