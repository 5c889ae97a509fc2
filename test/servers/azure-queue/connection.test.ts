import { fileURLToPath } from 'node:url';
import { inspect } from 'node:util';
import { QueueSASPermissions } from '@azure/storage-queue';
import { defineStream, memoryStore, startSilo } from 'millrace';
import { azureQueueOutput, azureQueueSender, azureQueueStreams } from 'millrace/azure-queue';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { privateAzuriteServer } from '../support/azurite.ts';
import { run } from '../support/install.ts';
import { base64, foreignQueue } from './support.ts';

const Notes = defineStream('notes');
const SECRET = base64('a key that must never be shown');
let server = null;

beforeAll(async () => {
  server = await privateAzuriteServer();
});
afterAll(() => server?.stop());

const siloWith = (provider) => startSilo({ grains: [], store: memoryStore(), providers: { default: provider } });
const everything = (error) => inspect(error, { depth: null, showHidden: true });

function refusals(account) {
  const starts = [
    siloWith(azureQueueStreams({ ...account, queues: ['inbox'] })),
    siloWith(azureQueueOutput({ ...account, queue: 'inbox' })),
    azureQueueSender({ ...account, queue: 'inbox' }),
  ];
  return Promise.all(starts.map((start) => start.catch((error) => error)));
}

test('a start names a server that is down or refuses the key, and hides the key or signature', async () => {
  const wrongKey = server.connectionString.replace(/AccountKey=[^;]+/, `AccountKey=${SECRET}`);
  const down = `http://127.0.0.1:${await freePort()}/millrace`;
  const accounts = [
    [wrongKey, server.url],
    [wrongKey.replace(server.url, down), down],
    [`QueueEndpoint=${down};SharedAccessSignature=sv=2024-01-01&sig=${SECRET}`, down],
  ];
  for (const [connectionString, url] of accounts) {
    for (const error of await refusals({ connectionString })) {
      expect(error).toMatchObject({ code: 'LOG_UNAVAILABLE', message: expect.stringContaining(`${url}/inbox`) });
      expect(everything(error)).not.toMatch(new RegExp(`${SECRET}|SharedKey`));
    }
  }
});

test('a start gives up on a server that does not answer', async () => {
  await server.freeze();
  const errors = await refusals({ connectionString: server.connectionString, timeoutMs: 200 });
  server.thaw();
  for (const error of errors) expect(error.message).toMatch(/no answer in 200 ms/);
});

test('wrong options are named, and a malformed connection string is not shown', async () => {
  const { connectionString } = server;
  const queues = ['inbox'];
  expect(() => azureQueueStreams({ queues })).toThrow(/either connectionString, or both url and credential/);
  expect(() => azureQueueStreams({ connectionString, queue: 'inbox' })).toThrow(/Did you mean "queues"/);
  expect(() => azureQueueStreams({ connectionString, queues: ['In_box'] })).toThrow(/queues\[0\] must be 3 to 63/);
  expect(() => azureQueueStreams({ connectionString, queues, keyField: 'id' })).toThrow(/needs a namespace/);
  expect(() => azureQueueStreams({ url: server.url, credential: { getToken() {} }, queues })).toThrow(/https/);
  for (const error of await refusals({ connectionString: `AccountName=a;AccountKey=${SECRET}` })) {
    expect(error.code).toBe('INVALID_OPTION');
    expect(everything(error)).not.toContain(SECRET);
  }
});

test('signatures that may only add, or only process, are enough for a queue that exists', async () => {
  const queue = foreignQueue(server);
  await queue.send();
  const signed = (permissions) => {
    const expiresOn = new Date(Date.now() + 3_600_000);
    const url = queue.client.generateSasUrl({ permissions: QueueSASPermissions.parse(permissions), expiresOn });
    return `QueueEndpoint=${server.url};SharedAccessSignature=${url.split('?')[1]}`;
  };
  const reader = (permissions) =>
    siloWith(azureQueueStreams({ connectionString: signed(permissions), queues: [queue.name], visibilityMs: 1000 }));
  await expect(reader('a')).rejects.toThrow(/Could not receive from .* 403/);

  const silo = await reader('p');
  onTestFinished(() => silo.stop());
  const seen = [];
  await silo.stream(Notes, 'k').subscribe((note) => void seen.push(note));
  const sender = await azureQueueSender({ connectionString: signed('a'), queue: queue.name });
  await sender.stream(Notes, 'k').next('signed');
  await silo.drain();
  expect([seen, await queue.count()]).toEqual([['signed'], 0]);
});

test('a token credential sends and receives over TLS, and an expired token is refused but not shown', async () => {
  const secure = await privateAzuriteServer({ oauth: true });
  onTestFinished(secure.stop);
  const now = Math.floor(Date.now() / 1000);
  const claims = {
    aud: 'https://storage.azure.com',
    iss: 'https://sts.windows.net/test/',
    iat: now - 99,
    nbf: now - 99,
  };
  const token = (exp) =>
    [{ alg: 'HS256', typ: 'JWT' }, { ...claims, exp }, 'unchecked']
      .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
      .join('.');
  const program = fileURLToPath(new URL('fixtures/token-credential.mjs', import.meta.url));
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: secure.certificateFile };
  const attempt = (exp) => run(process.execPath, [program, secure.url, token(exp)], { env });

  expect((await attempt(now + 3600)).stdout).toBe('signed in\n');
  const { stderr } = await attempt(now - 9).catch((error) => error);
  expect(stderr).toContain(`${secure.url}/notes: 403`);
  expect(stderr).not.toContain(token(now - 9));
});

test('a missing driver says what to install', async () => {
  vi.doMock('@azure/storage-queue', () => Promise.reject(new Error("Cannot find package '@azure/storage-queue'")));
  onTestFinished(() => vi.doUnmock('@azure/storage-queue'));
  await expect(azureQueueSender({ connectionString: server.connectionString, queue: 'inbox' })).rejects.toThrow(
    /^DRIVER_MISSING: .*npm install @azure\/storage-queue/,
  );
});
