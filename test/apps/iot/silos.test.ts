import { MillraceError, memoryStore, startSilo } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { iotGrains } from '../../../apps/iot/grains/all.ts';
import { ingest } from '../../../apps/iot/ingest.ts';
import { PipeInput } from '../../../apps/iot/read/input.ts';
import { report } from '../../../apps/iot/report.ts';
import { scratchDir } from '../../support/scratch.ts';
import { startApp } from '../programs.ts';
import { expected, inChunks, JSON_FLAGS, upTo } from './support.ts';

async function startSilos(dir, args) {
  const run = startApp('iot', dir, args);
  await expect.poll(() => run.output.stderr, { timeout: 90_000 }).toContain('silos, in processes');
  const [, ...children] = /processes (.*)\./.exec(run.output.stderr)[1].split(', ').map(Number);
  const reaches = (row) => expect.poll(() => run.output.stderr, { timeout: 90_000 }).toContain(`Line ${row + 1} is`);
  return { ...run, children, reaches };
}

test('three silos give the figures of one, though the whole is killed, and then one silo', async () => {
  const dir = scratchDir();
  const args = ['-', ...JSON_FLAGS, '--silos', '3'];
  const first = await startSilos(dir, args);
  expect(first.children).toHaveLength(2);
  first.child.stdin.write(upTo(9_000));
  await first.reaches(6_000);
  first.child.kill('SIGKILL');
  expect(await first.done).toMatchObject({ signal: 'SIGKILL', stdout: '' });

  const second = await startSilos(dir, args);
  second.child.stdin.write(upTo(16_000));
  await second.reaches(12_000);
  process.kill(second.children[0], 'SIGKILL');
  second.child.stdin.end(upTo(20_000).slice(upTo(16_000).length));
  const { code, stdout, stderr } = await second.done;
  expect(stderr).toContain(`The silo in process ${second.children[0]} was killed by SIGKILL.`);
  expect(code, stderr).toBe(0);
  expect(JSON.parse(stdout)).toEqual(expected());
}, 240_000);

test('two silos store all that the simulation publishes, and a second run cannot join them', async () => {
  const dir = scratchDir();
  const run = await startSilos(dir, ['--silos', '2', '--seconds', '0.1']);
  const { code, stdout } = await run.done;
  expect(code).toBe(0);
  expect(stdout).toContain(`Stored: 8 devices, ${/This run: ([\d,]+) events/.exec(stdout)[1]} events`);

  const waiting = await startSilos(dir, ['-', '--silos', '2']);
  const intruder = await startApp('iot', dir, ['-', '--silos', '2']).done;
  expect(intruder).toMatchObject({ code: 1, stderr: expect.stringContaining('ALREADY_RUNNING') });
  waiting.child.kill('SIGTERM');
  expect(await waiting.done).toMatchObject({ code: 143 });
});

test.each(['before', 'after'])('calls whose silo is lost %s they commit leave the figures exact', async (when) => {
  const calls = new Map();
  const lost = new Set();
  async function lossy({ method }, next) {
    calls.set(method, (calls.get(method) ?? 0) + 1);
    if (calls.get(method) % 5 !== 1) return await next();
    if (when === 'after') await next();
    lost.add(method);
    throw new MillraceError('SILO_LOST', 'The silo is gone.');
  }
  const silo = await startSilo({ grains: iotGrains([]), store: memoryStore(), interceptors: { outgoing: [lossy] } });
  onTestFinished(() => silo.stop());
  const input = new PipeInput(inChunks(upTo(20_000), 8_000));
  onTestFinished(() => input.close());
  await ingest(silo, input, { read: { key: 'id' }, device: 'file', label: '', say() {} });
  await silo.drain();
  let text = '';
  for await (const piece of report(silo, true, () => {})) text += piece;
  expect(JSON.parse(text)).toEqual(expected());
  expect([...lost].sort()).toEqual(['append', 'current', 'figures', 'summary']);
});
