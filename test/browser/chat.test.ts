import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Messages } from '../../apps/chat/streams.ts';
import { chatSilo, join, numbered, scripted, serve, spawnServer, stored, tampered } from '../apps/chat/support.ts';
import { scratchDir } from '../support/scratch.ts';
import { launchBrowser } from './support.ts';

const PHONE = { viewport: { width: 360, height: 700 }, isMobile: true, hasTouch: true };

let browser = null;
beforeAll(async () => {
  browser = await launchBrowser();
});
afterAll(() => browser?.close());

/** A user in a browser of their own. A script error, a breach of the policy or an outside request fails the test. */
async function visit({ url }, name, options = {}) {
  const context = await browser.newContext(options);
  const page = await context.newPage();
  const problems = [];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (line) => /Content.Security.Policy|Trusted/i.test(line.text()) && problems.push(line.text()));
  page.on('request', (request) => request.url().startsWith(url) || problems.push(request.url()));
  onTestFinished(async () => {
    await context.close();
    expect(problems).toEqual([]);
  });
  const enter = async (as) => {
    await page.getByLabel('Your name').fill(as);
    await page.getByRole('button', { name: 'Join' }).click();
  };
  await page.goto(url);
  await enter(name);
  const draft = page.getByRole('textbox', { name: 'Message' });
  return {
    page,
    draft,
    enter,
    async say(text) {
      await draft.fill(text);
      await draft.press('Enter');
    },
    sees: (selector) => expect.poll(() => page.locator(selector).allTextContents()),
  };
}

const MESSAGES = '#messages .text';
const PENDING = '#pending .text';

test('two users talk, see each other type, and get their mentions', async () => {
  const server = await spawnServer(scratchDir());
  const [ada, bob] = [await visit(server, 'Ada'), await visit(server, 'Bob', PHONE)];
  await ada.sees('#people li').toEqual(['Ada', 'Bob']);

  await ada.draft.pressSequentially('He');
  await bob.sees('#typing').toEqual(['Ada is typing…']);
  const markup = '<img src=x onerror="document.title=1"><b>&amp;</b>';
  await ada.say(markup);
  await bob.sees(MESSAGES).toEqual([markup]);
  await bob.sees('#typing').toEqual(['']);
  expect(await bob.page.locator('#messages img, #messages b').count()).toBe(0);

  await bob.page.getByRole('button', { name: 'Rooms' }).click();
  await bob.page.getByLabel('Another room').fill('Quiet corner');
  await bob.page.getByRole('button', { name: 'Go' }).click();
  await bob.sees('#room').toEqual(['# quiet-corner']);
  await ada.sees('#people li').toEqual(['Ada']);
  await ada.say('Come back, @bob!');
  await bob.page.getByRole('button', { name: 'Mentions 1' }).click();
  await bob.sees('#mentions .text').toEqual(['Come back, @bob!']);
  await bob.page.getByRole('dialog').getByRole('link', { name: '# general' }).click();
  await bob.sees(MESSAGES).toEqual([markup, 'Come back, @bob!']);
  await bob.sees('.mentions-me .text').toEqual(['Come back, @bob!']);
  await expect.poll(() => bob.page.locator('#unread').isHidden()).toBe(true);
});

test('when the server is killed and restarted, both pages resume and show each message once', async () => {
  const dataDir = scratchDir();
  const server = await spawnServer(dataDir);
  const [ada, bob] = [await visit(server, 'ada'), await visit(server, 'bob')];
  await ada.say('before');
  await bob.sees(MESSAGES).toEqual(['before']);

  await server.kill();
  await ada.sees('#status').toEqual(['The connection is lost. Reconnecting…']);
  await ada.say('during, one');
  await ada.say('during, two');
  await ada.sees(PENDING).toEqual(['during, one', 'during, two']);

  await spawnServer(dataDir, server.port);
  await bob.sees(MESSAGES).toEqual(['before', 'during, one', 'during, two']);
  await bob.say('after');
  await ada.sees(MESSAGES).toEqual(['before', 'during, one', 'during, two', 'after']);
  await ada.sees(PENDING).toEqual([]);
  await ada.sees('#status').toEqual(['']);
  await ada.sees('#people li').toEqual(['ada', 'bob']);
  await ada.page.reload();
  await ada.sees(MESSAGES).toEqual(['before', 'during, one', 'during, two', 'after']);
});

test('a message whose acknowledgement is lost is sent again, even after a reload, and appears once', async () => {
  const silo = await chatSilo();
  let [isDeaf, publishes] = [true, 0];
  const host = tampered(
    silo,
    (stream, namespace) =>
      namespace === Messages.namespace && {
        subscribe: (observer, options) => stream.subscribe(isDeaf ? () => {} : observer, options),
        async next(...args) {
          const token = await stream.next(...args);
          publishes++;
          return isDeaf ? new Promise(() => {}) : token;
        },
      },
  );
  const lossy = await serve(host);
  const [ada, bob] = [await visit(lossy, 'ada'), await visit(await serve(silo), 'bob')];
  await ada.say('just once');
  await bob.sees(MESSAGES).toEqual(['just once']);
  await ada.page.reload();
  await expect.poll(() => publishes).toBe(2);
  await ada.sees(PENDING).toEqual(['just once']);

  await lossy.close();
  isDeaf = false;
  await serve(host, {}, { port: lossy.port });
  await ada.say('and the next');
  await ada.sees(MESSAGES).toEqual(['just once', 'and the next']);
  await bob.sees(MESSAGES).toEqual(['just once', 'and the next']);
  await ada.sees(PENDING).toEqual([]);
});

test('a page whose token the server no longer knows says so, and starts afresh', async () => {
  const server = await serve(await chatSilo());
  const ada = await visit(server, 'ada');
  await ada.say('from the old log');
  await ada.sees(MESSAGES).toEqual(['from the old log']);
  await server.close();

  const silo = await chatSilo();
  await silo.stream(Messages, 'general').nextBatch(stored(['from the new log']));
  await serve(silo, {}, { port: server.port });
  await ada.sees(MESSAGES).toEqual(['from the new log']);
  await ada.sees('.notice').toEqual([expect.stringContaining('you may have missed messages')]);
});

test('what is refused is explained and kept, and what is put off goes out in order', async () => {
  const server = await serve(await chatSilo(), { messageBurst: 1, messagesPerSecond: 1 });
  const ada = await visit(server, '<ada>');
  await ada.sees('#join-problem').toEqual([expect.stringContaining('A name must be 1 to 32 letters')]);
  await ada.enter('ada');

  for (const [text, reason] of [
    ['x'.repeat(2001), 'this one has 2001'],
    [Array.from({ length: 21 }, (_, index) => `@user${index}`).join(' '), 'at most 20 people'],
  ]) {
    await ada.say(text);
    await ada.sees('#compose-problem').toEqual([expect.stringContaining(reason)]);
    expect(await ada.draft.inputValue()).toBe(text);
  }
  for (const text of numbered(3)) await ada.say(text);
  await ada.sees(MESSAGES).toEqual(numbered(3));
});

test('on a phone, long words and names do not widen the page, and the newest message is in view', async () => {
  const silo = await chatSilo();
  const server = await serve(silo);
  await silo.stream(Messages, 'general').nextBatch(stored(numbered(80)));
  const ada = await visit(server, 'ada', PHONE);
  await (await join(server, 'W'.repeat(32))).say('W'.repeat(200));
  await ada.sees(MESSAGES).toHaveLength(81);

  const width = await ada.page.evaluate(() => [document.documentElement.scrollWidth, scroller.scrollWidth]);
  expect(width).toEqual([PHONE.viewport.width, PHONE.viewport.width]);
  const [newest, draft] = [await ada.page.locator(MESSAGES).last().boundingBox(), await ada.draft.boundingBox()];
  expect(newest.y).toBeGreaterThan(0);
  expect(newest.y + newest.height).toBeLessThan(draft.y);
  expect(draft.y + draft.height).toBeLessThan(PHONE.viewport.height);
});

test("the assistant's reply appears as it comes, as text, can be stopped, and is there after a reload", async () => {
  const model = scripted();
  const ada = await visit(await serve(await chatSilo({}, model.respond)), 'ada');
  const press = (name) => ada.page.getByRole('button', { name, exact: true }).click();
  const question = ada.page.getByRole('textbox', { name: 'Question' });
  const ask = async (text) => {
    await question.fill(text);
    await question.press('Enter');
  };
  await ada.sees('#people li').toEqual(['ada']);
  await press('Assistant');
  const markup = '<img src=x onerror="document.title=1"><b>&amp;</b>';
  await ask(markup);
  await ada.sees('#exchanges .text').toEqual([markup, 'Well, ']);
  model.calls[0].finish(markup);
  await ada.sees('.answer .hint').toEqual(['']);

  await ask('and then?');
  const conversation = [markup, `Well, ${markup}`, 'and then?', 'Well, '];
  await ada.sees('#exchanges .text').toEqual(conversation);
  await press('Stop');
  await ada.sees('.answer .hint').toEqual(['', 'Stopped']);
  await expect.poll(() => model.calls[1].signal.aborted).toBe(true);

  await ask('ring \u0007');
  await ada.sees('#ask-problem').toEqual([expect.stringContaining('control characters')]);
  expect(await question.inputValue()).toBe('ring \u0007');

  await ada.page.reload();
  await press('Assistant');
  await ada.sees('#exchanges .text').toEqual(conversation);
  await ada.sees('.answer .hint').toEqual(['', 'Stopped']);
  expect(await ada.page.locator('#exchanges img, #exchanges b').count()).toBe(0);
  await press('Forget all');
  await ada.sees('#exchanges .text').toEqual([]);
});
