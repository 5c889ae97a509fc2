import { defineStream, Grain, MillraceError, memoryStore, startSilo } from 'millrace';
import { startAdmin } from 'millrace/admin';
import { expect, onTestFinished, test } from 'vitest';
import { recordingLogger, scratchDir } from '../support/scratch.ts';
import { launchBrowser } from './support.ts';

const Notes = defineStream('notes');

class Sender extends Grain {
  static type = 'sender';
  send(text) {
    return this.stream(Notes, 'out').next(text);
  }
}

class Reader extends Grain {
  static type = 'reader';
  static implicit = [Notes];
}

test("the overview shows a removed type's leftovers, and a publish that was refused is sent from its letter", async () => {
  let refuses = true;
  const createLog = ({ store }) => {
    const log = store.log('notes', { partitions: 1, retention: { maxAgeMs: Infinity, maxBytes: Infinity } });
    const append = log.append.bind(log);
    const refuse = () => Promise.reject(new MillraceError('TOO_LARGE', 'The broker takes less.'));
    return Object.assign(log, { append: (...args) => (refuses ? refuse() : append(...args)) });
  };
  const providers = { default: { kind: 'durable', createLog } };
  const options = { store: memoryStore(), providers, logger: recordingLogger() };
  await (await startSilo({ ...options, grains: [Sender, Reader] })).stop();
  const silo = await startSilo({ ...options, grains: [Sender] });
  onTestFinished(() => silo.stop());
  await silo.grain(Sender, 'a').send('hello');
  await expect.poll(() => silo.deadLetters.list()).toHaveLength(1);

  const browser = await launchBrowser();
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  const sees = (selector) => expect.poll(() => page.locator(selector).allTextContents());
  await page.goto((await startAdmin(silo, { dataDir: scratchDir() })).dashboardUrl);
  await sees('[aria-label=Leftovers] td').toEqual(['type', 'reader', '1', '0', '0']);

  await page.getByRole('navigation').getByRole('link', { name: 'Dead letters' }).click();
  await sees('.letter h2, .letter .pill').toEqual(['sender/a → notes/out', 'never sent']);
  refuses = false;
  await page.getByRole('button', { name: 'Send' }).click();
  await sees('.notice').toEqual(['Sent the publish to notes/out.']);

  await page.getByRole('navigation').getByRole('link', { name: 'Overview' }).click();
  await sees('[aria-label=Leftovers] td').toEqual(['type', 'reader', '1', '0', '1']);
  await silo.removeLeftovers({ kind: 'type', name: 'reader' });
  await sees('[aria-label=Leftovers]').toEqual([]);
});
