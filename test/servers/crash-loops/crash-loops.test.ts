import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { defineStream, Grain, startSilo } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { recordingLogger, scratchDir } from '../../support/scratch.ts';

const Jobs = defineStream('jobs');
const program = fileURLToPath(new URL('worker.mjs', import.meta.url));

class Worker extends Grain {
  static type = 'worker';
  #done = this.state('done', () => 0);
  done() {
    return this.#done.value;
  }
}

function run(args, flags = []) {
  const child = spawn(process.execPath, [...flags, program, ...args], { stdio: ['ignore', 'ignore', 'pipe'] });
  onTestFinished(() => child.kill('SIGKILL'));
  let log = '';
  child.stderr.on('data', (text) => {
    log += text;
  });
  return Object.assign(
    once(child, 'close').then(([code]) => ({ died: code !== 0, log })),
    { child },
  );
}

async function look(dataDir, work, options = {}) {
  const silo = await startSilo({ dataDir, grains: [Worker], logger: recordingLogger(), ...options });
  return work(silo).finally(() => silo.stop());
}

test.each(['fatal', 'fatal later'])(
  'an event that ends its process (%s) is found in a backlog, and no other is blamed',
  async (fatal) => {
    const dataDir = scratchDir();
    const keys = Array.from({ length: 20 }, (_, index) => `k${index}`);
    await look(dataDir, async (silo) => {
      const fill = () => Promise.all(keys.map((key) => silo.stream(Jobs, key).nextBatch(Array(150).fill('fine'))));
      await fill();
      await silo.stream(Jobs, 'k0').next(fatal);
      await fill();
    });
    const runs = [];
    while (runs.length < 10 && runs.at(-1)?.died !== false) runs.push(await run([dataDir]));

    expect(runs.at(-1).died).toBe(false);
    expect(runs.map(({ log }) => log).join('')).toMatch(/handler ran alone.*"key":"k0"/);
    await look(dataDir, async (silo) => {
      expect(await silo.deadLetters.list()).toMatchObject([
        { item: fatal, attempts: 2, error: { code: 'HANDLER_CRASHED' } },
      ]);
      expect(await Promise.all(keys.map((key) => silo.grain(Worker, key).done()))).toEqual(keys.map(() => 300));
    });
  },
);

test('an event that ends its process is found in the history that a subscriber catches up on', async () => {
  const dataDir = scratchDir();
  const jobs = Array.from({ length: 3000 }, (_, index) => (index === 2600 ? 'fatal' : 'fine'));
  await look(dataDir, (silo) => silo.stream(Jobs, 'k').nextBatch(jobs));
  let starts = 1;
  while (starts < 10 && (await run([dataDir, 'rewind'])).died) starts++;

  expect(starts).toBeLessThan(10);
  await look(dataDir, async (silo) => {
    expect(await silo.deadLetters.list()).toMatchObject([{ item: 'fatal', error: { code: 'HANDLER_CRASHED' } }]);
    expect(await silo.grain(Worker, 'w').done()).toBe(2999);
  });
});

test('an event that is forwarded stops taking down the silos that it is sent to', async () => {
  const dataDir = scratchDir();
  await look(
    dataDir,
    async (reader) => {
      let host = run([dataDir, 'host']);
      let deaths = 0;
      let wanted = true;
      const supervising = (async () => {
        for (await host; wanted; await host) {
          deaths++;
          host = run([dataDir, 'host']);
        }
      })();
      await expect.poll(async () => (await reader.status()).silos.length).toBe(2);
      await reader.drain();
      // The stream has to be one that this silo reads, for a grain that only the other can run.
      const { partitions } = (await reader.status()).providers.default;
      const tokens = await Promise.all(Array.from({ length: 30 }, (_, key) => reader.stream(Jobs, key).next('fine')));
      const key = tokens.findIndex((token) => partitions[Number.parseInt(token.slice(14, 17), 32)].local);
      await reader.subscriptions.add(reader.grain('worker', 'w'), Jobs, key);
      await reader.drain();
      await reader.stream(Jobs, key).nextBatch(['fine', 'fatal', 'fine']);

      await expect
        .poll(() => reader.deadLetters.list(), { timeout: 100_000 })
        .toMatchObject([{ item: 'fatal', error: { code: 'HANDLER_CRASHED' } }]);
      await reader.drain();
      expect((await reader.diagnostics.inspect(reader.grain('worker', 'w'))).states).toMatchObject([{ value: 2 }]);
      // Four are needed. One that ends a request which had to wait for a host is not counted.
      expect(deaths).toBeLessThan(16);
      wanted = false;
      host.child.kill('SIGTERM');
      await supervising;
    },
    { grains: [], cluster: {}, retry: { attempts: 1 } },
  );
});

test('slow handlers of large events do not fill a small heap', async () => {
  const dataDir = scratchDir();
  await look(dataDir, async (silo) => {
    for (let key = 0; key < 300; key++) await silo.stream(Jobs, key).next('x'.repeat(500_000));
  });

  expect(await run([dataDir], ['--max-old-space-size=96', '--max-semi-space-size=16'])).toMatchObject({ died: false });
});
