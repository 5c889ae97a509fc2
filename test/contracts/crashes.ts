import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';

const program = fileURLToPath(new URL('./programs/crash-silo.mjs', import.meta.url));
const KEYS = ['a', 'b', 'c', 'd', 'e', 'f'];
const BATCH_SIZE = 5;

export const upTo = (length) => Array.from({ length }, (_, n) => n);

/** Starts a silo in a process of its own. `ask` runs one of its commands, and `onNote` hears all else that it says. */
export async function spawnSilo(settings, onNote = (_note) => {}) {
  const child = fork(program, [JSON.stringify(settings)], { execArgv: [], stdio: ['ignore', 2, 2, 'ipc'] });
  const exited = once(child, 'exit').then(([code, signal]) => signal ?? code);
  const kill = (signal) => {
    child.kill(signal);
    return exited;
  };
  onTestFinished(async () => void (await kill('SIGKILL')));

  const waiting = new Map();
  child.on('message', (message) => (waiting.get(message.command) ?? onNote)(message));
  const answerTo = (command) =>
    new Promise((resolve, reject) => {
      waiting.set(command, ({ result, error }) => (error === undefined ? resolve(result) : reject(new Error(error))));
      exited.then((status) => reject(new Error(`The silo exited with ${status} during ${command}.`)));
    });
  await answerTo('start');
  const ask = (command, ...args) => {
    child.send({ command, args });
    return answerTo(command);
  };
  return { ask, kill, exited };
}

/**
 * What must hold when a silo's process dies, on any store and provider. `describeBackend` runs once in each test, and
 * gives an empty backend in the form that programs/backend.mjs builds.
 */
export function crashSuite(name, describeBackend, { kills = 3 } = {}) {
  describe(`a silo process on ${name}`, () => {
    test('counts each acknowledged event once and in order, through two grains, whenever it is killed', async () => {
      const backend = describeBackend();
      // Kills in a row look like a handler that ends its process.
      const settings = { backend, attempts: kills };
      const next = Object.fromEntries(KEYS.map((key) => [key, 0]));
      for (const lifetime of fc.sample(fc.noBias(fc.integer({ min: 1, max: 150 })), { seed: 11, numRuns: kills })) {
        let acknowledgements = 0;
        const silo = await spawnSilo(settings, ({ key, acknowledged }) => {
          next[key] = Math.max(next[key], acknowledged);
          if (++acknowledgements === lifetime) void silo.kill('SIGKILL');
        });
        await expect(silo.ask('flood', next, 1e9, BATCH_SIZE)).rejects.toThrow('exited with SIGKILL');
      }

      const silo = await spawnSilo(settings);
      // What was published, but not yet heard of here when the kill came, may reach any way past the acknowledgements.
      await silo.ask('drain');
      const landed = (await silo.ask('seen', 'relay', KEYS)).map((seen) => Math.ceil(seen.length / BATCH_SIZE));
      const total = Math.max(...Object.values(next), Math.max(...landed) * BATCH_SIZE) + BATCH_SIZE;
      await silo.ask('flood', next, total, BATCH_SIZE);
      await silo.ask('drain');
      expect(await silo.ask('seen', 'relay', KEYS)).toEqual(KEYS.map(() => upTo(total)));
      expect(await silo.ask('seen', 'receiver', KEYS)).toEqual(KEYS.map(() => upTo(total)));
      expect(await silo.ask('letters')).toEqual([]);
    });

    test.each(['before sending', 'after sending'])(
      "delivers a call's publish once if it dies just %s it, though nothing calls that grain again",
      async (dieAt) => {
        const backend = describeBackend();
        const doomed = await spawnSilo({ backend, dieAt });
        // The reply races with the send, so it may or may not get out.
        doomed.ask('pass', 'a', 42).catch(() => {});
        expect(await doomed.exited).toBe('SIGKILL');

        const silo = await spawnSilo({ backend });
        await silo.ask('drain');
        expect(await silo.ask('seen', 'receiver', ['a'])).toEqual([[42]]);
        expect(await silo.ask('rewind', 'a')).toEqual([42]);
      },
    );

    test('stops on SIGTERM in the middle of a backlog, with no dead letter and no repeat', async () => {
      const backend = describeBackend();
      const held = new Set();
      const first = await spawnSilo({ backend, holdAt: 10 }, (note) => held.add(note.held));
      await first.ask('chores', KEYS, 40);
      await expect.poll(() => held.size).toBe(KEYS.length);
      expect(await first.kill('SIGTERM')).toBe(0);

      const resumed = new Set();
      const second = await spawnSilo({ backend, holdAt: 0 }, (note) => resumed.add(note.held));
      await expect.poll(() => resumed.size).toBe(KEYS.length);
      expect(await second.ask('seen', 'clerk', KEYS)).toEqual(KEYS.map(() => upTo(11)));
      expect(await second.kill('SIGTERM')).toBe(0);

      const third = await spawnSilo({ backend });
      await third.ask('drain');
      expect(await third.ask('seen', 'clerk', KEYS)).toEqual(KEYS.map(() => upTo(40)));
      expect(await third.ask('letters')).toEqual([]);
    });
  });
}
