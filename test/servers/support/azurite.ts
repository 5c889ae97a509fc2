import { randomBytes, randomUUID } from 'node:crypto';
import { mkdtemp, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from '../../support/scratch.ts';
import { installed, run } from './install.ts';
import { nativeServer } from './native-server.ts';

// The last release that runs on Node 20. It is large, so it is no dependency of the package.
const VERSION = '3.35.0';
const ACCOUNT = 'millrace';

async function installAzurite(cwd) {
  await writeFile(join(cwd, 'package.json'), '{ "private": true }');
  await run('npm', ['install', '--prefix', cwd, '--ignore-scripts', '--no-audit', `azurite@${VERSION}`], { cwd });
}

async function selfSign(dir) {
  const [certificateFile, keyFile] = [join(dir, 'certificate.pem'), join(dir, 'key.pem')];
  await run('openssl', [
    ...['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '2', '-subj', '/CN=127.0.0.1'],
    ...['-addext', 'subjectAltName=IP:127.0.0.1', '-out', certificateFile, '-keyout', keyFile],
  ]);
  return { certificateFile, args: ['--oauth', 'basic', '--cert', certificateFile, '--key', keyFile] };
}

/**
 * An Azurite that only the caller uses. It has `connectionString`, `url`, `port`, `kill(signal)`, `start()`,
 * `freeze()`, `thaw()` and `stop()`. With `oauth` it takes bearer tokens over TLS, and has a `certificateFile`.
 * With `persistent` it saves its queues every five seconds and on SIGTERM, so SIGKILL loses the latest changes.
 */
export async function privateAzuriteServer({ oauth = false, persistent = false } = {}) {
  const home = await installed(`azurite-${VERSION}`, installAzurite, 'It comes from npm.');
  const dir = await mkdtemp(join(tmpdir(), 'millrace-azurite-'));
  const port = await freePort();
  const key = randomBytes(32).toString('base64');
  const tls = oauth ? await selfSign(dir) : undefined;
  const args = [
    join(home, 'node_modules/azurite/dist/src/queue/main.js'),
    ...['--queueHost', '127.0.0.1', '--queuePort', String(port)],
    ...['--skipApiVersionCheck', '--disableTelemetry', '--silent'],
    ...(persistent ? ['--location', dir] : ['--inMemoryPersistence']),
    ...(tls?.args ?? []),
  ];
  const env = { AZURITE_ACCOUNTS: `${ACCOUNT}:${key}` };
  const protocol = oauth ? 'https' : 'http';
  const url = `${protocol}://127.0.0.1:${port}/${ACCOUNT}`;
  return {
    url,
    connectionString: `DefaultEndpointsProtocol=${protocol};AccountName=${ACCOUNT};AccountKey=${key};QueueEndpoint=${url}`,
    certificateFile: tls?.certificateFile,
    ...(await nativeServer({ command: process.execPath, args, env, dir, port })),
  };
}

/** The account in MILLRACE_TEST_AZURE_QUEUE_CONNECTION_STRING, or else a new Azurite. It may be shared, so use `uniqueQueue()`. */
export async function azuriteServer() {
  const connectionString = process.env.MILLRACE_TEST_AZURE_QUEUE_CONNECTION_STRING;
  return connectionString ? { connectionString, stop: async () => {} } : await privateAzuriteServer();
}

export const uniqueQueue = () => `millrace-test-${randomUUID().slice(0, 13)}`;
