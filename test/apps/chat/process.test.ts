import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { parseCommand } from '../../../apps/chat/command-line.ts';
import { scratchDir } from '../../support/scratch.ts';
import { join, MAIN, spawnServer } from './support.ts';

const run = (...args) => spawnSync(process.execPath, [MAIN, ...args], { encoding: 'utf8', cwd: scratchDir() });

test('through kill -9 in mid-conversation, every message and mention arrives once and in order', async () => {
  const dataDir = scratchDir();
  const texts = Array.from({ length: 45 }, (_, index) => `message ${index} for @bob`);
  const seen = [];
  /** Starts the server, has Bob resume, and has Ada send 25 messages from `from` on. */
  const live = async (from) => {
    const server = await spawnServer(dataDir);
    const bob = await join(server, 'bob', seen.length === 0 ? {} : { after: seen.at(-1).token });
    const ada = await join(server, 'ada');
    for (const [index, text] of [...texts.entries()].slice(from, from + 25)) {
      ada.send({ type: 'say', id: `id${index}`, text });
    }
    return { server, ada, bob };
  };

  // Acknowledgements after the tenth count as lost, so what follows it is sent again, whether or not it was stored.
  for (const from of [0, 10]) {
    const { server, ada, bob } = await live(from);
    ada.socket.on('message', () => ada.all('ack').length === 10 && server.kill());
    await expect.poll(() => bob.closed?.code).toBe(1006);
    await server.kill();
    seen.push(...bob.messages);
  }

  const { server, bob } = await live(20);
  await expect.poll(() => [...seen, ...bob.messages].map(({ text }) => text)).toEqual(texts);
  await expect.poll(() => bob.last('inbox').mentions[0]?.text).toBe(texts.at(-1));
  expect(bob.last('inbox').unread).toBe(texts.length);
  expect(await server.kill('SIGTERM')).toBe(0);
  await expect.poll(() => bob.closed).toEqual({ code: 1001, reason: 'The server is stopping.' });
});

test('--help shows the options, and wrong usage names its cause', () => {
  expect(run('--help')).toMatchObject({ status: 0, stdout: expect.stringContaining('--data-dir') });
  expect(run('--prot', '1')).toMatchObject({ status: 2, stderr: expect.stringContaining("'--prot'") });
  expect(() => parseCommand(['--port', '70000'])).toThrow('--port must be 0 to 65535, but is "70000"');
  expect(() => parseCommand(['--host', ''])).toThrow('--host needs an address');
  expect(() => parseCommand(['--origin', 'chat.example'])).toThrow('--origin must be like');
});

test('a port or a data directory that is taken ends the program with the reason', async () => {
  const dataDir = scratchDir();
  const { port } = await spawnServer(dataDir);
  expect(run('--port', String(port))).toMatchObject({ status: 2, stderr: expect.stringContaining('already in use') });
  expect(run('--port', '0', '--data-dir', dataDir)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('ALREADY_RUNNING'),
  });
});
