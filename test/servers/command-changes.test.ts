// What an administrator does after a deploy or a loss has changed the world around a service.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { project } from '../apps/cli/support.ts';
import { scratchDir } from '../support/scratch.ts';

/** An app whose default provider is the store's log of this name, which refuses events while a file says so. */
const appWith = ({ log = 'first', grains = 'Sender' }) => `import { existsSync } from 'node:fs';
import { defineStream, Grain, MillraceError } from 'millrace';
const Notes = defineStream('notes');
class Sender extends Grain {
  static type = 'sender';
  send(text) { return this.stream(Notes, 'out').next(text); }
}
class Reader extends Grain {
  static type = 'reader';
  static implicit = [Notes];
  onActivate() { this.observe(Notes, () => {}); }
}
function createLog({ store }) {
  const log = store.log('${log}', { partitions: 1, retention: { maxAgeMs: Infinity, maxBytes: Infinity } });
  const append = log.append.bind(log);
  const refuse = () => Promise.reject(new MillraceError('TOO_LARGE', 'The broker takes less.'));
  return Object.assign(log, { append: (...args) => (existsSync('refuse') ? refuse() : append(...args)) });
}
export default { grains: [${grains}], streams: [Notes], providers: { default: { kind: 'durable', createLog } } };`;

async function deployed(release) {
  const app = project(scratchDir(), { 'app.mjs': appWith(release) });
  onTestFinished(() => app.close());
  const running = await app.run();
  const redeploy = async (next) => {
    running.child.kill('SIGTERM');
    await running.ended;
    app.write('app.mjs', appWith(next));
  };
  return { app, redeploy };
}

test('a start on a replaced log names the flag that goes on with it, and the loss is on record', async () => {
  const { app, redeploy } = await deployed({});
  await redeploy({ log: 'second' });
  const refused = await app.millrace('run', '--accept-loss', 'another-code');
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('LOG_REPLACED') });
  const [, code] = /--accept-loss (\S+)\.$/m.exec(refused.stderr);
  await app.run('--accept-loss', 'another-code', '--accept-loss', code);
  expect((await app.millrace('dead-letters', 'list')).stdout).toContain('A record of lost data');
});

test('what a removed type left is shown and can be removed, and a publish that was refused is sent by a replay', async () => {
  const { app, redeploy } = await deployed({ grains: 'Sender, Reader' });
  await redeploy({});
  await app.run();
  app.write('refuse', '');
  await app.json('call', 'sender', 'a', 'send', 'hello');
  await expect
    .poll(async () => (await app.millrace('dead-letters', 'list')).stdout)
    .toMatch(/sender\/a could not publish to notes\/out.*A replay sends it.\n +error: .*takes less.\n +item: "hello"/);
  rmSync(join(app.dir, 'refuse'));
  await app.json('dead-letters', 'replay', '--all');

  const [tail, status, list, hosted, slip] = await Promise.all([
    app.json('tail', 'notes', 'out', '--from', 'earliest', '--limit', '1'),
    app.millrace('status'),
    app.millrace('leftovers', 'list'),
    app.millrace('leftovers', 'remove', 'type', 'sender'),
    app.millrace('leftovers', 'remove', 'reader'),
  ]);
  expect(tail).toMatchObject([{ item: 'hello' }]);
  expect(status.stdout).toMatch(/Left behind.*\n +type reader +1 implicit subscription, lag 1\n/);
  expect(list.stdout).toMatch(/^type +reader +1 implicit subscription, lag 1$/m);
  expect([hosted, slip]).toMatchObject([{ code: 1, stderr: expect.stringContaining('NOT_FOUND') }, { code: 2 }]);
  await app.json('leftovers', 'remove', 'type', 'reader');
  expect(await app.json('leftovers', 'list')).toEqual([[]]);
});
