import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Alerts, Readings, Signals, served, TOKEN } from '../apps/dashboard/support.ts';
import { launchBrowser } from './support.ts';

const MARKUP = '<img src=x onerror="document.title=1">';
const ITEMS = '.events pre';

let browser = null;
beforeAll(async () => {
  browser = await launchBrowser();
});
afterAll(() => browser?.close());

/** A script error, a breach of the policy, an outside request, or a token in a URL or a Referer fails the test. */
async function visit({ url }, fragment = `token=${encodeURIComponent(TOKEN)}`, options = {}) {
  const context = await browser.newContext(options);
  const page = await context.newPage();
  const problems = [];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (line) => /Content.Security.Policy|Trusted/i.test(line.text()) && problems.push(line.text()));
  page.on('request', (request) => {
    const [sent] = request.url().split('#');
    if (!sent.startsWith(url) || sent.includes('an-admin') || request.headers().referer) problems.push(sent);
  });
  onTestFinished(async () => {
    await context.close();
    expect(problems).toEqual([]);
  });
  await page.goto(`${url}/dashboard/#${fragment}`);
  const press = (name) => page.getByRole('button', { name, exact: true }).first().click();
  return {
    page,
    press,
    sees: (selector) => expect.poll(() => page.locator(selector).allTextContents()),
    async open(view, values = {}, button = undefined) {
      await page.getByRole('navigation').getByRole('link', { name: view }).click();
      await page.locator('nav [aria-current]', { hasText: view }).waitFor();
      for (const [name, value] of Object.entries(values)) await page.locator(`input[name=${name}]`).fill(value);
      if (button !== undefined) await press(button);
    },
  };
}

test('a link signs in and leaves no token in the address, and the overview shows the work', async () => {
  const { silo, gateway } = await served();
  await silo.grain('device', 'a').watch();
  const { page, sees } = await visit(gateway);
  await sees('#health').toEqual(['Running']);
  expect(page.url()).toBe(`${gateway.url}/dashboard/`);
  await sees('.node b').toEqual(['readings', 'alerts', 'device']);
  await sees('.edges title').toEqual([
    'readings feeds device: 1 implicit subscription',
    'alerts feeds device: 1 explicit subscription',
  ]);
  await silo.stream(Readings, 'stuck').nextBatch([{ hold: true }, {}, {}]);
  await sees('[aria-label=Lag] dd').toEqual(['3']);
  await expect
    .poll(async () => {
      await silo.stream(Readings, 'busy').next({});
      return page.locator('[aria-label="Busiest grains"] a').allTextContents();
    })
    .toContain('device/busy');
  await page.reload();
  await sees('h1').toEqual(['Overview']);
  await gateway.close();
  await sees('#health').toEqual(['Out of touch']);
});

test('without an administrator’s token it asks for one, and then shows what was linked to', async () => {
  const { gateway } = await served();
  const { page, sees, press } = await visit(gateway, 'letters');
  await page.getByLabel('Token').fill('a-guest-token');
  await press('Sign in');
  await sees('.problem').toEqual(['This caller may not do that.']);
  await page.getByLabel('Token').fill(TOKEN);
  await press('Sign in');
  await sees('.empty').toEqual(['There are no dead letters.']);
});

test('a tail rewinds, filters, follows, pauses and resumes without a gap', async () => {
  const { silo, gateway } = await served();
  const alerts = silo.stream(Alerts, 'all');
  const tokens = await alerts.nextBatch(Array.from({ length: 250 }, (_, n) => ({ n })));
  const shown = (...numbers) => numbers.map((n) => `{"n":${n}}`);
  const { page, sees, open, press } = await visit(gateway);
  await open('Tail', { namespace: 'alerts', key: 'all', filter: '{"n": {"$gt": 247}}' }, 'Follow');
  await sees(ITEMS).toEqual(shown(249, 248));
  await alerts.nextBatch([{ n: 0 }, { n: 300 }]);
  await sees(ITEMS).toEqual(shown(300, 249, 248));
  await press('Pause');
  await alerts.next({ n: 301 });
  await press('Resume');
  await sees(ITEMS).toEqual(shown(301, 300, 249, 248));

  await page.getByLabel('Start from').selectOption('at');
  await page.locator('input[name=at]').fill(tokens[249]);
  await press('Follow');
  await sees(ITEMS).toEqual(shown(301, 300, 249));

  await page.getByLabel('Start from').selectOption('earliest');
  await page.getByLabel('Filter').fill('');
  await press('Follow');
  await sees('.state').toEqual(['Paused at a full page 200 events']);
  await press('Resume');
  await sees('.state').toEqual(['Live 253 events, of which the last 200 are shown']);

  await page.getByLabel('Filter').fill('{"n": {"$nope": 1}}');
  await press('Follow');
  await sees('.problem').toEqual([expect.stringContaining('$nope')]);

  await open('Tail', { provider: 'simple', namespace: 'signals', key: 'all' }, 'Follow');
  await sees('.state').toEqual(['Live 0 events']);
  await silo.stream(Signals, 'all').next({ n: 7 });
  await sees(ITEMS).toEqual(shown(7));
});

test('on a phone, a missing event is traced to its dead letter and replayed, and markup stays text', async () => {
  const { silo, world, gateway } = await served();
  await silo.stream(Readings, MARKUP).nextBatch([{ bad: MARKUP }, { bad: 'x'.repeat(30_000) }]);
  await silo.grain('device', MARKUP).watch();
  await silo.drain();
  const phone = { viewport: { width: 360, height: 700 }, colorScheme: 'dark' };
  const { page, sees, open, press } = await visit(gateway, undefined, phone);
  const isTidy = async () => {
    expect(await page.locator('main img').count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  };
  await sees('.node b').toHaveLength(3);
  await isTidy();

  await open('Grain', { type: 'device', key: MARKUP }, 'Inspect');
  await sees('[aria-label=Reminders] td').toEqual(['service', expect.any(String), 'every 1 h']);
  await sees('[aria-label=Subscriptions] pre').toEqual(['{"level":"hot"}']);
  await isTidy();
  await page.getByRole('link', { name: 'Explain' }).first().click();
  await sees('.answer h2').toEqual([expect.stringContaining('has not handled any of the latest 2 events')]);
  await isTidy();
  await page.getByRole('link', { name: 'See the dead letters' }).first().click();
  await sees('.cause').toEqual([`RangeError: ${MARKUP}`, expect.any(String)]);
  await isTidy();

  await press('Replay');
  await sees('.problem').toEqual([expect.stringContaining('The handler threw again')]);
  world.mended = true;
  await press('Replay');
  await sees('.cause').toHaveLength(1);
  page.once('dialog', (dialog) => dialog.accept());
  await press('Discard');
  await sees('.empty').toEqual(['There are no dead letters.']);
  await open('Grain', { type: 'device', key: MARKUP }, 'Inspect');
  await sees('[aria-label=State] pre').toEqual([JSON.stringify([{ bad: MARKUP }], null, 2)]);
  expect(await silo.deadLetters.list()).toEqual([]);
});
