import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { embeddedStore } from '../../../providers/embedded/embedded-store.ts';
import { keepAll } from '../../contracts/log.ts';
import { recordingLogger } from '../../support/scratch.ts';

export const programPath = fileURLToPath(new URL('./program.mjs', import.meta.url));

export const canRun = (command, ...args) => spawnSync(command, args).status === 0;

export async function openStore(dataDir, serviceId = 'default', shared = false) {
  const store = embeddedStore({ dataDir });
  await store.open({ serviceId, shared, logger: recordingLogger() });
  onTestFinished(() => store.close());
  return store;
}

export async function openLog(dataDir, { partitions = 1, shared = false, ...retention } = {}) {
  const store = await openStore(dataDir, 'default', shared);
  const log = store.log('events', { partitions, retention: { ...keepAll, ...retention } });
  await log.open();
  onTestFinished(() => log.close());
  return { store, log, close: () => log.close().then(() => store.close()) };
}

/** Starts program.mjs, under `wrapper` if there is one. `ask` sends it a command and gives its answer. */
export function startProgram(dataDir, { wrapper = [], serviceId = 'default' } = {}) {
  const [command, ...args] = [...wrapper, process.execPath, programPath, dataDir, serviceId];
  const child = spawn(command, args, { stdio: ['pipe', 'pipe', 'ignore'] });
  const exited = once(child, 'close');
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const kill = () => {
    child.stdin.destroy();
    child.kill('SIGKILL');
    return exited;
  };
  onTestFinished(() => kill().then(() => {}));
  const next = async () => (await lines.next()).value;
  const ask = (line) => {
    child.stdin.write(`${line}\n`);
    return next();
  };
  return { child, exited, kill, next, ask };
}
