import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { memoryStore } from 'millrace';
import { expect, test } from 'vitest';
import { siloOptionsOf } from '../../../apps/cli/config/backend.ts';
import { ALL_KEYS, variableOf } from '../../../apps/cli/config/keys.ts';
import { readLayers } from '../../../apps/cli/config/layers.ts';
import { validate } from '../../../apps/cli/config/validate.ts';
import { scratchDir } from '../../support/scratch.ts';

function load(file, { staging = {}, env = {}, flags = {} } = {}) {
  const dir = scratchDir();
  writeFileSync(join(dir, 'millrace.json'), typeof file === 'string' ? file : JSON.stringify(file));
  writeFileSync(join(dir, 'millrace.staging.json'), JSON.stringify(staging));
  return { dir, ...validate(readLayers({ config: join(dir, 'millrace.json'), env: 'staging', ...flags }, env)) };
}

test('each layer overrides those below it, and text is read as the kind of its key', () => {
  const config = load(
    {
      dataDir: 'data',
      silos: 2,
      retry: { attempts: 2, delayMs: 2, maxDelayMs: 2 },
      gateway: { limits: { readers: 'Infinity' } },
    },
    {
      staging: { silos: 3, retry: { delayMs: 3, maxDelayMs: 3 } },
      env: {
        MILLRACE_SILOS: '4',
        MILLRACE_RETRY_MAX_DELAY_MS: '4',
        MILLRACE_GATEWAY_TOKENS: 'a, 12',
        MILLRACE_GATEWAY_PORT: 'tcp://10.0.0.1:80',
      },
      flags: { silos: '5', set: ['tracing=true'] },
    },
  );
  expect(config).toMatchObject({
    stopTimeoutMs: 30_000,
    'retry.attempts': 2,
    'retry.delayMs': 3,
    'retry.maxDelayMs': 4,
    silos: 5,
    tracing: true,
    'gateway.tokens': ['a', '12'],
    'gateway.limits.readers': Infinity,
    dataDir: join(config.dir, 'data'),
  });
});

test.each([
  [{ silos: '2' }, {}, /^silos \(from .*millrace\.json\) must be an integer from 1 to 32, but is "2"\.$/],
  [{ silos: null }, {}, /but is null/],
  [{}, { staging: { log: { level: 'loud' } } }, /log\.level \(from .*staging\.json\) must be one of/],
  [{}, { env: { MILLRACE_GATEWAY_PORT: 'http' } }, /gateway\.port \(from MILLRACE_GATEWAY_PORT\)/],
  [{ tracing: 1 }, { flags: { port: '70000' } }, /tracing \(from.*\ngateway\.port \(from --port\)/],
  [{ gateway: { prot: 1 } }, {}, /"gateway\.prot" \(from .*\) is not a key.*gateway\.port/],
  ['{"__proto__":{"silos":2}}', {}, /"__proto__" .* is not a key/],
  [{ log: 'info' }, {}, /log \(from .*\) must be an object/],
  [{}, { flags: { env: 'prod' } }, /no configuration file .*millrace\.prod\.json/],
  [{ limits: { readers: 1 } }, {}, /"limits" .* is not a key/],
  [{}, { flags: { set: ['readers=1'] } }, /include gateway\.limits\.readers\./],
  [{ streams: { kind: 'kafka' } }, {}, /needs kafka\.brokers/],
  [{ kafka: { brokers: ['a:1'] } }, {}, /streams\.kind is not/],
  [{ cluster: { port: 7400 } }, {}, /needs cluster\.enabled/],
])('the mistake in %j and %j is named with its source', (file, rest, message) => {
  expect(() => load(file, rest)).toThrow(message);
});

test.each([
  [{ gateway: { tokens: 'hunter2' } }, {}],
  [{ mongodb: { url: 'mongodb://me:hunter2@db' } }, {}],
  ['{"cluster": {"secret": hunter2}}', {}],
  [{}, { flags: { set: ['hunter2'] } }],
  [{}, { flags: { set: ['cluster.secrets=hunter2'] } }],
])('the error about %j and %j does not show the secret', (file, rest) => {
  expect(() => load(file, rest)).toThrow(/^(?![\s\S]*hunter2)/);
});

test("the configuration chooses the store, the provider and the cluster, and leaves the app's other options", async () => {
  const app = { store: memoryStore(), idleMs: 5, retry: { attempts: 9, delayMs: 9 } };
  const plain = await siloOptionsOf(load({ retry: { delayMs: 1 }, maxMailbox: 7 }), app, undefined);
  expect(plain).toMatchObject({ idleMs: 5, maxMailbox: 7, retry: { attempts: 9, delayMs: 1 }, cluster: undefined });
  expect(plain.store).toBe(app.store);

  const azureQueue = { connectionString: 'UseDevelopmentStorage=true', queues: ['inbox'] };
  const file = {
    silos: 2,
    store: { kind: 'mongodb' },
    mongodb: { url: 'mongodb://127.0.0.1' },
    streams: { kind: 'azure-queue' },
    azureQueue,
  };
  const served = await siloOptionsOf(load(file), app, 'made up');
  expect(served).toMatchObject({
    cluster: { secret: 'made up' },
    providers: { default: { startPump: expect.any(Function) } },
  });
  expect(served.store).not.toBe(app.store);
  const kafka = load({
    streams: { kind: 'kafka' },
    kafka: { brokers: ['127.0.0.1:9092'], topic: 't', username: 'a', password: 'b' },
  });
  expect((await siloOptionsOf(kafka, {}, undefined)).providers.default.kind).toBe('durable');
});

test('every key has a variable of its own, and a row in the manual', () => {
  expect(new Set(ALL_KEYS.map(variableOf)).size).toBe(ALL_KEYS.length);
  const manual = readFileSync(new URL('../../../docs/command.md', import.meta.url), 'utf8');
  const isListed = (key) =>
    manual.includes(`\`${key}\``) || new RegExp(`\`${key.replace(/\.(?=\w+$)/, '\\.\\*`.*`')}\``).test(manual);
  expect(ALL_KEYS.filter((key) => !isListed(key))).toEqual([]);
});
