import { expect, test } from 'vitest';
import { parseCommand } from '../../../apps/chat/command-line.ts';
import { scratchDir } from '../../support/scratch.ts';
import { startApp, underNpm } from '../programs.ts';
import { chatSilo, join, numbered, serve } from './support.ts';

const PATIENT = { timeout: 90_000 };

/** The servers that the output has announced so far. */
const announced = ({ stdout }) =>
  Array.from(stdout.matchAll(/at (http:\S+:(\d+)) \((?:process (\d+))?/g), ([, url, port, pid]) => ({
    url,
    port: Number(port),
    pid: Number(pid),
  }));

test('users on two silos talk; after kill -9 of one, its user resumes on the other with each message once', async () => {
  const { child, output, done } = startApp('chat', scratchDir(), ['--silos', '2', '--port', '0']);
  await expect.poll(() => announced(output), PATIENT).toHaveLength(2);
  const [one, two] = announced(output);
  const [ada, bob] = [await join(one, 'ada'), await join(two, 'bob')];
  await bob.say('hello, @ada');
  await expect.poll(() => [ada.texts, ada.last('inbox').unread]).toEqual([['hello, @ada'], 1]);

  const texts = numbered(20);
  const sendAll = (client) => texts.map((text, index) => client.send({ type: 'say', id: `id${index}`, text }));
  bob.socket.on('message', function killAtFifth() {
    if (bob.all('ack').length < 5) return;
    bob.socket.off('message', killAtFifth);
    process.kill(two.pid, 'SIGKILL');
  });
  sendAll(bob);
  await expect.poll(() => bob.closed?.code).toBe(1006);
  await ada.say('while bob is away');

  // Bob cannot know which of his messages were stored, so he sends them all again.
  const back = await join(one, 'bob', bob.token === undefined ? {} : { after: bob.token });
  sendAll(back);
  await expect.poll(() => back.all('ack')).toHaveLength(texts.length);
  await back.say('the end');
  await expect.poll(() => [ada.texts.at(-1), back.texts.at(-1)]).toEqual(['the end', 'the end']);
  expect([...bob.texts, ...back.texts]).toEqual(ada.texts);
  expect(ada.texts.filter((text) => text !== 'while bob is away')).toEqual(['hello, @ada', ...texts, 'the end']);

  await expect.poll(() => announced(output)[2]?.port, PATIENT).toBe(two.port);
  const eve = await join(two, 'eve');
  await expect.poll(() => eve.texts).toEqual(ada.texts);
  expect((await fetch(`${two.url}/health`)).status).toBe(200);

  child.kill('SIGKILL');
  await done;
  await expect.poll(() => [ada.closed?.code, eve.closed?.code]).toEqual([1006, 1006]);
}, 240_000);

test('silos that are started apart join with the same secret, and not with another', async () => {
  const dir = scratchDir();
  const start = (secret) =>
    startApp('chat', dir, ['--port', '0', '--cluster-port', '0'], { MILLRACE_CLUSTER_SECRET: secret });
  const runs = [start('open sesame'), start('open sesame')];
  await expect.poll(() => runs.flatMap(({ output }) => announced(output)), PATIENT).toHaveLength(2);
  const [ada, bob] = await Promise.all(runs.map(({ output }, index) => join(announced(output)[0], `user${index}`)));
  await ada.say('hello');
  await expect.poll(() => bob.texts).toEqual(['hello']);
  expect(await start('open barley').done).toMatchObject({ code: 1, stderr: expect.stringContaining('cannot join') });
});

test("a signal that ends npm's shell stops every silo in good order", async () => {
  const run = underNpm('chat', 'chat', scratchDir(), ['--silos', '2', '--port', '0']);
  await expect.poll(() => announced(run.output), PATIENT).toHaveLength(2);
  const users = await Promise.all(announced(run.output).map((server) => join(server, 'ada')));
  await run.signal();
  await expect.poll(() => users.map(({ closed }) => closed?.code)).toEqual([1001, 1001]);
});

test('what keeps the silos from starting is said once, and ends the program', async () => {
  const { done } = startApp('chat', scratchDir(), ['--silos', '2', '--port', '0', '--topic', 't']);
  expect(await done).toMatchObject({ code: 2, stderr: 'INVALID_OPTION: --topic needs --kafka. See --help.\n' });
});

test.each([
  [['--silos', '0'], '--silos must be a number from 1 to 32'],
  [['--silos', '3', '--port', '65534'], '--port must be 0 to 65533'],
  [['--advertise', 'a:1'], 'need --cluster-port'],
  [['--cluster-port', '1', '--advertise', 'a:1', '--silos', '2'], 'the address of one silo'],
  [['--cluster-port', '1', '--cluster-host', '0.0.0.0'], 'set MILLRACE_CLUSTER_SECRET'],
  [['--mongodb', ''], '--mongodb is empty'],
])('%j is refused', (args, message) => {
  expect(() => parseCommand(args, { MILLRACE_CLUSTER_SECRET: '' })).toThrow(message);
});

test('/health follows its check, and keeps the reason for the log', async () => {
  const errors = [];
  let failure = new Error('mongodb://inside is down');
  const checkHealth = () => (failure ? Promise.reject(failure) : Promise.resolve());
  const { url } = await serve(await chatSilo(), {}, { checkHealth, onError: (error) => errors.push(error) });
  const response = await fetch(`${url}/health`);
  expect([response.status, await response.text()]).toEqual([503, 'The server cannot reach its data.\n']);
  expect(errors).toEqual([failure]);
  failure = undefined;
  expect((await fetch(`${url}/health`)).status).toBe(200);
});
