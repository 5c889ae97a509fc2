// Millrace among the tools that its users have. They are installed into a scratch project, beside the packed tarball.
import { spawn } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { cleanEnv, post, watch } from '../apps/cli/support.ts';
import { freePort, scratchDir } from '../support/scratch.ts';
import { attempt, manifest, root, run, tool, writeFiles } from './support.ts';

const TOOLS = ['express@5', '@nestjs/core@11', '@nestjs/common@11', 'reflect-metadata@0.2', 'jest@30', 'tsx@4'];
/** Not the version that Millrace uses. */
const OWN_KAFKAJS = '2.2.3';

let dir = '';
const installed = (path) => join(dir, 'node_modules', path);
const command = () => installed('.bin/millrace');
const node = (cwd, ...args) => run(cwd, process.execPath, ...args);

/** A program that runs until the test ends, with whatever it starts. */
function start(cwd, ...args) {
  const started = watch(spawn(process.execPath, args, { cwd, env: cleanEnv, detached: true }));
  onTestFinished(async () => {
    const { pid, exitCode, signalCode } = started.child;
    if (exitCode === null && signalCode === null) process.kill(-pid, 'SIGKILL');
    await started.ended;
  });
  const says = (pattern) => expect.poll(() => started.output.stdout + started.output.stderr).toMatch(pattern);
  return { ...started, says };
}

/** A folder of the project, from which its packages are found. */
function folder(name) {
  mkdirSync(join(dir, name));
  return join(dir, name);
}

beforeAll(async () => {
  dir = mkdtempSync(join(tmpdir(), 'millrace-'));
  await run(root, 'npm', 'pack', '--ignore-scripts', '--pack-destination', dir);
  const specs = [`./${readdirSync(dir)[0]}`, `kafkajs@${OWN_KAFKAJS}`, '@types/node@20', ...TOOLS];
  await writeFiles(dir, { 'package.json': { name: 'consumer', private: true, type: 'module' } });
  await run(dir, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...specs);
  cpSync(join(import.meta.dirname, 'fixtures/tools'), dir, { recursive: true });
  return () => rmSync(dir, { recursive: true, force: true });
}, 400_000);

test('an Express server holds a silo, offers the command, and ends by itself once both are stopped', async () => {
  const cwd = folder('express');
  const server = start(cwd, '../express.mjs');
  await server.says(/^\d+\n/);
  expect((await post(`http://127.0.0.1:${server.values()[0]}/clicks/k`, { n: 2 })).status).toBe(202);
  await expect.poll(() => node(cwd, command(), 'call', 'counter', 'k', 'total')).toBe('2\n');
  const { stdout } = await attempt(cwd, process.execPath, command(), 'status');
  expect(stdout).toMatch(/grain counter +1 active/);
  server.child.kill('SIGTERM');
  expect(await server.ended).toMatchObject({ code: 0 });
});

test('NestJS boots and shuts down with references as providers', async () => {
  expect(await node(dir, 'nest.cjs')).toBe('[2,2,2]\n');
});

test('Jest runs the test kit, a cluster and the embedded store', async () => {
  const flags = ['--testMatch', '**/*.jest.mjs', '--transform', '{}', '--json', '--cacheDirectory', folder('cache')];
  const report = await node(dir, '--experimental-vm-modules', installed('jest/bin/jest.js'), ...flags);
  expect(JSON.parse(report)).toMatchObject({ success: true, numPassedTests: 3 });
});

test('under tsx watch, each edit starts a new silo on the data of the last', async () => {
  const cwd = folder('watched');
  const program = (edit) => `import { startSilo } from 'millrace';
    import { Clicks, Counter } from '../counter.mjs';
    const silo = await startSilo({ grains: [Counter] });
    await silo.stream(Clicks, 'k').next({ n: 1 });
    await silo.drain();
    const total: number = await silo.grain(Counter, 'k').total();
    console.log('edit ${edit} counts', String(total));`;
  await writeFiles(cwd, { 'main.ts': program(1) });
  const watcher = start(cwd, installed('.bin/tsx'), 'watch', '--clear-screen=false', 'main.ts');
  await watcher.says('edit 1 counts 1');
  await writeFiles(cwd, { 'main.ts': program(2) });
  await watcher.says('edit 2 counts 2');
});

test("two copies of the package use each other's streams, references and errors, and name a mixed class", async () => {
  const copy = installed('millrace-copy');
  cpSync(installed('millrace'), copy, { recursive: true });
  expect(JSON.parse(await node(dir, 'copies.mjs'))).toEqual({
    distinct: true,
    total: 2,
    address: { type: 'counter', key: 'passed' },
    refusal: ['INVALID_EVENT', true, true],
    foreignClass: expect.stringMatching(/^INVALID_GRAIN: Again extends the Grain of another copy.*npm ls millrace/),
    foreignImplicit: expect.stringMatching(/^INVALID_GRAIN: Mixed.implicit lists a stream that another copy/),
  });
});

/** A program that gets as far as connecting, to a port where nothing listens. */
const kafkaProgram = async () => `import { memoryStore, startSilo } from 'millrace';
  import { kafkaStreams } from 'millrace/kafka';
  const streams = kafkaStreams({ brokers: ['127.0.0.1:${await freePort()}'], topic: 't', connectTimeoutMs: 500, timeoutMs: 500 });
  startSilo({ store: memoryStore(), providers: { default: streams } }).catch((error) => console.log(error.message));`;

test("the user's own version of kafkajs installs beside ours, and each gets its own", async () => {
  const versionIn = (path) => JSON.parse(readFileSync(installed(`${path}/package.json`), 'utf8')).version;
  expect(['kafkajs', 'millrace/node_modules/kafkajs'].map(versionIn)).toEqual([
    OWN_KAFKAJS,
    manifest.dependencies.kafkajs,
  ]);
  await writeFiles(dir, { 'kafka.mjs': await kafkaProgram() });
  expect(await node(dir, 'kafka.mjs')).toMatch(/^LOG_UNAVAILABLE: .*ECONNREFUSED/);
});

describe('TypeScript', () => {
  test.each(['a new project', 'a CommonJS project'])(
    'init makes %s that is strict, passes its test and runs',
    async (kind) => {
      const cwd = folder(kind);
      if (kind.includes('CommonJS')) await writeFiles(cwd, { 'package.json': { type: 'commonjs' } });
      expect(await node(cwd, command(), 'init', '--typescript')).toMatch(/npm install --save-dev .*tsx/);
      await run(cwd, tool('tsc'));
      expect(await node(cwd, '--import', 'tsx', '--test', 'app.test.ts')).toMatch(/pass 1\b/);
      await start(cwd, command(), 'run', '--port', '0', ...(kind.includes('new') ? ['--silos', '2'] : [])).says(
        'A silo is running',
      );
      await node(cwd, command(), 'publish', 'readings', 'k', '{"celsius":93}');
      await expect.poll(() => node(cwd, command(), 'call', 'device', 'k', 'stats')).toContain('"hottest": 93');
      await writeFiles(cwd, { 'loose.ts': 'export const loose = (value) => value;' });
      expect((await attempt(cwd, tool('tsc'))).stdout).toContain("implicitly has an 'any' type");
    },
  );

  test('run says that it needs tsx, for what Node cannot run', async () => {
    const cwd = scratchDir();
    await writeFiles(cwd, { 'app.ts': 'enum Level { Low }\nexport default { grains: [], idleMs: Level.Low + 1 };' });
    expect(await attempt(cwd, process.execPath, command(), 'run', 'app.ts')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('npm install --save-dev tsx'),
    });
  });
});

describe.each([
  ['cjs', 'app.cjs'],
  ['esm', 'app.mjs'],
])('a default esbuild bundle, as %s,', (format, name) => {
  /** Gives a way to run it where no package is installed, and one to run it in the project. */
  async function bundle(contents, external = []) {
    const [alone, beside] = [scratchDir(), mkdtempSync(join(dir, 'bundle-'))];
    const options = { bundle: true, platform: 'node', format, external, logLevel: 'silent' };
    const { warnings } = await build({ ...options, stdin: { contents, resolveDir: dir }, outfile: join(alone, name) });
    expect(warnings).toEqual([]);
    await writeFiles(alone, { 'jobs.mjs': 'export const double = (n) => 2 * n;' });
    cpSync(alone, beside, { recursive: true });
    return [alone, beside].map((cwd) => async (...args) => {
      const { stdout, stderr } = await attempt(cwd, process.execPath, name, ...args);
      return stdout + stderr;
    });
  }

  test('works alone on the memory store, and names the packages that must be beside it for more', async () => {
    const [alone, beside] = await bundle("import './bundled.mjs';");
    const result = '{"seen":[3],"first":2,"refused":"INVALID_EVENT","total":5}\n';
    expect(await alone()).toBe(result);
    expect(await alone('embedded')).toMatch(/^DRIVER_MISSING: .*--external:lmdb/);
    expect(await beside('embedded')).toBe(result);
    expect(await alone('pool')).toMatch(/^DRIVER_MISSING: .*--external:piscina/);
    expect(await beside('pool')).toBe('8\n');
  });

  test('serves the dashboard with millrace external, and says so otherwise', async () => {
    const program = `import { memoryStore, startSilo } from 'millrace';
      import { startAdmin } from 'millrace/admin';
      startSilo({ store: memoryStore() }).then((silo) => startAdmin(silo)
        .then(async (admin) => console.log(String((await fetch(admin.dashboardUrl)).status)))
        .finally(() => silo.stop()));`;
    const [alone] = await bundle(program);
    expect(await alone()).toMatch(/DRIVER_MISSING: .*--external:millrace/);
    const [, beside] = await bundle(program, ['millrace']);
    expect(await beside()).toBe('200\n');
  });

  test.each([
    ['gateway', 'startGateway'],
    ['telemetry', 'createLogger'],
  ])('loads millrace/%s, or says to leave millrace external', async (entryPoint, name) => {
    const [alone] = await bundle(`import { ${name} } from 'millrace/${entryPoint}'; console.log(typeof ${name});`);
    expect(await alone()).toMatch(format === 'cjs' ? /^function\n$/ : /DRIVER_MISSING: .*--external:millrace/);
  });

  test('reaches for Kafka, or says to leave millrace external', async () => {
    const [alone] = await bundle(await kafkaProgram());
    const expected =
      format === 'cjs' ? /^LOG_UNAVAILABLE: .*ECONNREFUSED/ : /^DRIVER_MISSING: .*millrace package external/;
    expect(await alone()).toMatch(expected);
  });

  test('builds without the optional drivers, and says what a store that needs one lacks', async () => {
    const [alone] = await bundle(`import { startSilo } from 'millrace';
      import { mongoStore } from 'millrace/mongodb';
      import 'millrace/azure-queue';
      startSilo({ store: mongoStore({ url: 'mongodb://127.0.0.1:${await freePort()}', database: 'd' }) })
        .catch((error) => console.log(error.message));`);
    expect(await alone()).toMatch(/^DRIVER_MISSING: mongoStore needs the mongodb package.*--external:millrace/);
  });
});
