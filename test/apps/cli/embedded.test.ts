import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defineStream, Grain } from 'millrace';
import { startAdmin } from 'millrace/admin';
import { expect, onTestFinished, test } from 'vitest';
import { testSilo } from '../../core/support.ts';
import { scratchDir } from '../../support/scratch.ts';
import { project } from './support.ts';

const Numbers = defineStream('numbers');

class Sum extends Grain {
  static type = 'sum';
  static implicit = [Numbers];
  #total = this.state('total', () => 0);
  onActivate() {
    this.observe(Numbers, (n) => this.#total.set(this.#total.value + n));
  }
  total() {
    return this.#total.value;
  }
}

async function embedded() {
  const app = project(scratchDir(), {});
  onTestFinished(() => app.close());
  const dataDir = join(app.dir, '.millrace');
  return { app, dataDir, contact: join(dataDir, 'run', `${process.pid}.json`), silo: await testSilo([Sum]) };
}

test("one call offers the command and the dashboard for a silo in the user's own program, until it stops", async () => {
  const { app, dataDir, contact, silo } = await embedded();
  const before = await app.millrace('status');
  expect(before).toMatchObject({ code: 3, stderr: expect.stringMatching(/No silo answers.*startAdmin/) });

  const admin = await startAdmin(silo, { dataDir, grains: [Sum] });
  await app.json('publish', 'numbers', 'k', '7');
  await silo.drain();
  const [total, link, unlisted] = await Promise.all([
    app.json('call', 'sum', 'k', 'total'),
    app.json('dashboard'),
    app.millrace('call', 'other', 'k', 'total'),
  ]);
  expect([total, link]).toEqual([[7], [{ url: admin.dashboardUrl }]]);
  expect(unlisted.stderr).toContain("add it to startAdmin's grains");
  expect(await (await fetch(admin.dashboardUrl)).text()).toContain('<title>');
  for (const path of ['admin/status', 'health']) expect((await fetch(`${admin.url}/${path}`)).status).toBe(401);

  await silo.stop();
  await expect.poll(() => fetch(admin.url).then(Boolean, () => false)).toBe(false);
  expect(existsSync(contact)).toBe(false);
});

test('closing a listener leaves the address of a later one in the same process', async () => {
  const { dataDir, contact, silo } = await embedded();
  const [first, second] = [await startAdmin(silo, { dataDir }), await startAdmin(silo, { dataDir })];
  await first.close();
  expect(existsSync(contact)).toBe(true);
  await second.close();
  expect(existsSync(contact)).toBe(false);
});

test('a wrong option is named', async () => {
  const { dataDir, silo } = await embedded();
  writeFileSync(dataDir, '');
  await expect(startAdmin(silo, { dataDir })).rejects.toThrow(/INVALID_OPTION.*cannot write to the data directory/);
  await expect(startAdmin(silo, { host: 'localhost' })).rejects.toThrow(/INVALID_OPTION.*host/);
  await expect(startAdmin(silo, { grains: ['sum'] })).rejects.toThrow(/grains must be an array of grain classes/);
  await expect(startAdmin({ grain() {} })).rejects.toThrow('not a client');
});
