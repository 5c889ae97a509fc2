import { mkdtempSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { APP, CONFIG, post, project } from './support.ts';

let app = null;
let running = null;

beforeAll(async () => {
  app = project(mkdtempSync(join(tmpdir(), 'millrace-')), { 'app.mjs': APP, 'millrace.json': CONFIG });
  running = await app.run();
  return async () => {
    await app.close();
    rmSync(app.dir, { recursive: true });
  };
});

const itemsOf = async (key, ...flags) =>
  (await app.json('tail', 'notes', key, '--from', 'earliest', ...flags)).map(({ item }) => item);

test('publish takes a value, a document, an array and lines, and tail gives them back in order', async () => {
  const key = '../a b?é';
  app.write('one.json', '\ufeff{\r\n "n": 2\r\n}\r\n');
  await app.json('publish', 'notes', key, '-1');
  await app.json('publish', 'notes', key, '--file', 'one.json');
  await app.pipe('[{"n":3},\n"four"]', 'publish', 'notes', key, '--batch');
  const broken = await app.pipe('{"n":5}\n\n[6]\n{oops\n7\n', 'publish', 'notes', key);
  expect(broken).toMatchObject({ code: 1, stderr: expect.stringMatching(/Line 4 is not JSON.*2 events/) });
  expect(await itemsOf(key, '--limit', '6')).toEqual([-1, { n: 2 }, { n: 3 }, 'four', { n: 5 }, [6]]);
  expect(await itemsOf(key, '--filter', '{"n":{"$gt":2}}', '--limit', '2', '--provider', 'default')).toEqual([
    { n: 3 },
    { n: 5 },
  ]);
});

test('with --id, a long input that is published twice counts once', async () => {
  const numbers = Array.from({ length: 2500 }, (_, n) => n);
  for (const _ of [1, 2])
    expect(await app.pipe(numbers.join('\n'), 'publish', 'notes', 'twice', '--id', 'x')).toMatchObject({ code: 0 });
  await app.json('publish', 'notes', 'twice', 'end');
  expect(await itemsOf('twice', '--limit', '2501')).toEqual([...numbers, 'end']);
});

test('call passes JSON and words, and a mistake has its own exit code', async () => {
  expect(await app.json('call', 'sum', '..', 'echo', '-2', 'word', '{"a":[1]}')).toEqual([[-2, 'word', { a: [1] }]]);
  expect(await app.millrace('call', 'sum', 'a', 'echo', '{a:1}')).toMatchObject({ code: 2, stdout: '' });
  const missing = await app.millrace('call', 'sum', 'a', 'nope', '--json');
  expect([missing.code, JSON.parse(missing.stderr).error.code]).toEqual([1, 'NOT_FOUND']);
});

test('dead letters are listed as harmless text, stay when a replay fails, and go when replayed or discarded', async () => {
  await app.pipe('"\\u001b[2J\\u009b\\nforged"\n"second"\n', 'publish', 'numbers', 'bad');
  await expect.poll(() => app.json('dead-letters', 'list')).toHaveLength(2);
  const { stdout } = await app.millrace('dead-letters', 'list');
  expect(stdout).toContain('error: Not a number: \\u001b[2J\\u009b\\u000aforged');
  expect(stdout.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
  const failed = await app.millrace('dead-letters', 'replay', '--all', '--json');
  expect([failed.code, ...failed.values().map(({ outcome }) => outcome)]).toEqual([1, 'failed', 'failed']);
  const [first, second] = failed.values().map(({ id }) => id);
  await app.json('call', 'sum', 'bad', 'relent');
  await Promise.all([app.json('dead-letters', 'replay', first), app.json('dead-letters', 'discard', second)]);
  expect(await app.json('dead-letters', 'list')).toEqual([]);
  expect(await app.json('call', 'sum', 'bad', 'get')).toMatchObject([{ count: 1 }]);
});

test("status and subscriptions describe the silo, and status fails with the app's own check", async () => {
  expect(await app.json('status')).toMatchObject([{ silos: [{ pid: running.child.pid, membership: 'alone' }] }]);
  expect((await app.millrace('subscriptions')).stdout).toMatch(/default +numbers +sum +implicit/);
  expect(await app.json('subscriptions', 'sum', 'a')).toMatchObject([
    { implicit: [{ namespace: 'numbers' }], explicit: [] },
  ]);
  app.write('sick', '');
  expect(await app.millrace('status')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/check own +Unhealthy/),
  });
  rmSync(join(app.dir, 'sick'));
});

test("the administrator's listener needs a token that only the user can read, and the gateway has none of its routes", async () => {
  const [{ admin, gateway, probes, pid }] = running.silos;
  const file = join(app.dir, '.millrace', 'run', `${pid}.json`);
  const { token } = JSON.parse(readFileSync(file, 'utf8'));
  expect(statSync(file).mode & 0o077).toBe(0);
  expect(JSON.stringify(running.output)).not.toContain(token);
  expect(await app.json('dashboard')).toEqual([{ url: `${admin}/dashboard/#token=${token}` }]);
  const statusOf = async (url, headers = {}) => (await fetch(url, { headers })).status;
  for (const path of ['/admin/status', '/metrics']) {
    expect(await statusOf(admin + path)).toBe(401);
    expect(await statusOf(admin + path, { authorization: `Bearer ${token}` })).toBe(200);
    expect(await statusOf(gateway + path)).toBe(404);
  }
  expect((await post(`${gateway}/grains/sum/a/get`, [])).status).toBe(404);
  expect(await statusOf(`${probes}/alive`)).toBe(200);
  expect(await statusOf(`${probes}/alive`, { origin: 'https://example.com' })).toBe(403);
});

test('limits and the log level follow the file, and a broken file changes nothing', async () => {
  const batchStatus = async () =>
    (await post(`${running.silos[0].gateway}/streams/numbers/r?batch=true`, [1, 2])).status;
  const logged = (text) => expect.poll(() => running.output.stderr).toContain(text);
  app.write('millrace.json', { ...CONFIG, gateway: { port: 0, limits: { batchEvents: 1 } }, stopTimeoutMs: 5 });
  await logged('"keys":["stopTimeoutMs"]');
  expect(await batchStatus()).toBe(413);
  app.write('millrace.json', { ...CONFIG, gateway: { limits: { batchEvents: 'many' } } });
  await logged('limits.batchEvents (from millrace.json) must be');
  expect(await batchStatus()).toBe(413);
  app.write('millrace.json', { ...CONFIG, log: { level: 'error' } });
  await expect.poll(batchStatus).toBe(200);
  app.write('millrace.json', { ...CONFIG, log: { level: 'info' } });
  await logged('"keys":["log.level"]');
  // The change that raised the level to error was not itself logged.
  expect(running.output.stderr.match(/has been reloaded/g)).toHaveLength(2);
});
