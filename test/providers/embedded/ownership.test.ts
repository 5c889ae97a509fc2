import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test } from 'vitest';
import { Database } from '../../../providers/embedded/database.ts';
import { encodeNumbers, Space, serviceKey } from '../../../providers/embedded/layout.ts';
import { scratchDir } from '../../support/scratch.ts';
import { openStore, programPath, startProgram } from './support.ts';

const refusal = (dir, pid) => new RegExp(`^ALREADY_RUNNING: .*${dir.replaceAll('\\', '\\\\')}, in process ${pid}\\b`);

/** Leaves the record that a process with this pid would have left by crashing. */
async function leaveOwner(dir, serviceId, pid) {
  await (await openStore(dir, serviceId)).close();
  const database = await Database.open(dir);
  const record = { key: serviceKey(Space.owner, serviceId), stamp: undefined, value: encodeNumbers([pid, 1, 0]) };
  expect(await database.commit([record])).toEqual([true]);
  await database.close();
}

async function openInThread(dir) {
  const worker = new Worker(programPath, { argv: [dir, 'default'], stdin: true, stdout: true });
  onTestFinished(() => worker.terminate().then(() => {}));
  worker.stdin.write('open\n');
  const [answer] = await once(createInterface(worker.stdout), 'line');
  return { worker, answer };
}

test('refuses a second silo in this thread, another thread and another process, each in turn', async () => {
  const dir = scratchDir();
  const store = await openStore(dir);
  await expect(openStore(dir)).rejects.toThrow(refusal(dir, process.pid));
  const { worker, answer } = await openInThread(dir);
  expect(answer).toMatch(refusal(dir, process.pid));
  await worker.terminate();
  // Those two opened and closed the same files, which must not have cost this process its file locks.
  const other = startProgram(dir);
  expect(await other.ask('open')).toMatch(refusal(dir, process.pid));
  await store.close();
  expect(await other.ask('open')).toBe('ok');
});

test('takes over from a thread that was terminated', async () => {
  const dir = scratchDir();
  const { worker, answer } = await openInThread(dir);
  expect(answer).toBe('ok');
  await expect(openStore(dir)).rejects.toThrow(refusal(dir, process.pid));
  await worker.terminate();
  await openStore(dir);
});

test('takes over at once after kill -9, while another service keeps the directory open', async () => {
  const dir = scratchDir();
  await openStore(dir, 'neighbour');
  const owner = startProgram(dir);
  expect([await owner.ask('open'), await owner.ask('write k')]).toEqual(['ok', 'ok true']);
  await expect(openStore(dir)).rejects.toThrow(refusal(dir, owner.child.pid));
  await owner.kill();
  const store = await openStore(dir);
  expect((await store.read(['k']))[0].version).toBe(1);
  await store.close();
  expect(await startProgram(dir).ask('open')).toBe('ok');
});

test("is not kept out by a dead owner's pid that is now ours, another program's, or another service's", async () => {
  for (const pid of [process.pid, process.ppid]) {
    const dir = scratchDir();
    await leaveOwner(dir, 'default', pid);
    await openStore(dir);
  }
  const dir = scratchDir();
  await leaveOwner(dir, 'default', process.pid);
  await openStore(dir, 'neighbour');
  expect(await startProgram(dir).ask('open')).toBe('ok');
});

test('lets exactly one of several processes that start together have a new directory', async () => {
  const dir = scratchDir();
  const programs = Array.from({ length: 4 }, () => startProgram(dir));
  await Promise.all(programs.map((program) => program.ask('read k')));
  const answers = await Promise.all(programs.map((program) => program.ask('open')));
  const winner = programs[answers.indexOf('ok')];
  expect(answers.filter((answer) => !refusal(dir, winner.child.pid).test(answer))).toEqual(['ok']);
});
