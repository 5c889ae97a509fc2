import { QueueClient } from '@azure/storage-queue';
import { expect, onTestFinished, test } from 'vitest';
import { azuriteServer, uniqueQueue } from '../support/azurite.ts';
import { consumer, nested, SMALL_HEAP, someOrders } from './support.ts';

test('a follower that is killed in a backlog counts each order once, keeps garbage apart, and can replay a dead letter', async () => {
  const azurite = await azuriteServer();
  onTestFinished(() => azurite.stop());
  const queue = new QueueClient(azurite.connectionString, uniqueQueue());
  await queue.create();
  const length = async () => (await queue.getProperties()).approximateMessagesCount;
  const app = consumer(['--queue', queue.name, '--visibility-seconds', '2'], {
    ...SMALL_HEAP,
    MILLRACE_AZURE_QUEUE_CONNECTION_STRING: azurite.connectionString,
  });

  const { lines, report } = someOrders(400, 20);
  const large = lines.findIndex((line) => JSON.parse(line).amount > 99);
  const unsent = lines.map((line, index) => (index % 2 === 0 ? line : Buffer.from(line).toString('base64')));
  const garbage = [
    Buffer.from([0xff, 0xfe, 0x00]).toString('base64'),
    '',
    '<&'.repeat(7000),
    `{"customer":${nested(30_000)}}`,
    `{"millrace":1,"events":[{"namespace":"orders","key":"k","item":${nested(30_000)}}]}`,
  ];
  unsent.push(...garbage);
  while (unsent.length > 0) await Promise.all(unsent.splice(0, 20).map((text) => queue.sendMessage(text)));

  const doomed = app.start('follow', '--max-amount', '99');
  await expect.poll(length).toBeLessThan(380);
  await doomed.kill('SIGKILL');
  expect(await length()).toBeGreaterThan(0);

  const rest = await app.json('--max-amount', '99');
  const tooLarge = lines.filter((line) => JSON.parse(line).amount > 99).length;
  expect(rest).toMatchObject({ orders: 400 - tooLarge, deadLetters: tooLarge + garbage.length });
  expect(await length()).toBe(0);

  const listed = await app.run('dead-letters');
  expect(listed.stdout).toContain(lines[large]);
  expect(listed.stdout).toContain('(base64) //4A');
  const ids = listed.stdout.match(/^\S+(?= {2}customer)/gm);
  await queue.sendMessage('{"customer":"late","amount":1}');
  expect(await app.run('replay', ...ids)).toMatchObject({ status: 0, stdout: `${tooLarge} dead letters replayed.\n` });
  expect(await app.json('totals')).toEqual({ ...report, deadLetters: garbage.length });
  expect(await length()).toBe(1);
});
