import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { startApp } from '../apps/programs.ts';
import { scratchDir } from '../support/scratch.ts';
import { emptyObjects, MIB, range, SMALL_HEAP, smallProject, smallSilo } from './support.ts';

const failure = (code, message) => ({ code, stderr: expect.stringMatching(message) });

function readAsReadings(bytes) {
  const dir = scratchDir();
  writeFileSync(join(dir, 'input'), bytes);
  return startApp('iot', dir, ['input', '--key', 'k', '--json'], SMALL_HEAP).done;
}

test('the IoT app reads past a line that is larger than its heap, and past millions of empty ones', async () => {
  const member = gzipSync(Buffer.alloc(10 * MIB, 'x'));
  const parts = [gzipSync(`k,v\na,1\n${'\n'.repeat(4e6)}`), ...range(32).map(() => member), gzipSync('\na,2\n')];
  const { stdout, stderr } = await readAsReadings(Buffer.concat(parts));
  expect(JSON.parse(stdout)).toMatchObject({ devices: { a: { events: 2 } }, rejected: 1 });
  expect(stderr).toContain('Line 4000003 is rejected: the row is longer');
});

test('the IoT app names the cause for JSON whose paths or empty lines would cost far more than their size', async () => {
  const record = { ['p'.repeat(400_000)]: Object.fromEntries(range(40_000).map((n) => [`f${n}`, 0])) };
  expect(await readAsReadings(`${JSON.stringify(record)}\n{"z":1}\n`)).toMatchObject(failure(1, /no field "k"/));
  expect(await readAsReadings(`{\n"data":[{"k":"a"}${'\n'.repeat(1e6)}`)).toMatchObject(failure(1, /cut short/));
});

test('the IoT app stops before the figures of many wide devices fill its heap', async () => {
  const rows = range(1500).map((device) => `d${device}${',1'.repeat(1999)}`);
  const table = [`k,${range(1999).map((column) => `f${column}`)}`, ...rows].join('\n');
  expect(await readAsReadings(table)).toMatchObject(failure(1, /TOO_LARGE: Line \d+: .* fields in all/));
});

test('publish streams an array, reads UTF-16, and stops at an event that is too large with the earlier ones kept', async () => {
  const silo = await smallSilo();
  const publish = (input, ...flags) => silo.pipe(input, 'publish', 'counted', 'a', ...flags);
  const members = JSON.stringify(
    range(2500).map((n) => ({ n, tricky: '\\"],{' })),
    undefined,
    1,
  );
  const results = await Promise.all([
    publish(members, '--batch'),
    publish(Buffer.from('\ufeff"é"\r2\r\n', 'utf16le')),
    publish(`[1, ${emptyObjects(5_000_000)}]`, '--batch'),
    publish(`1\n${'x'.repeat(17 * MIB)}`),
    publish('[1, {"a": 2]', '--batch'),
  ]);
  expect(results).toMatchObject([
    { code: 0 },
    { code: 0 },
    failure(1, /TOO_LARGE.*member 2.*heap.*1 event/),
    failure(1, /TOO_LARGE: Line 2.*1 event/),
    failure(1, /cut short, in member 2.*1 event/),
  ]);
  await expect.poll(() => silo.count('a')).toBe(2505);
});

test('a configuration that is too large, endless or deep is refused, and one in UTF-16 is read', async () => {
  const app = smallProject({
    'large.json': ' '.repeat(MIB + 1),
    'deep.json': `{"silos":${'['.repeat(400_000)}${']'.repeat(400_000)}}`,
  });
  writeFileSync(join(app.dir, 'wide.json'), Buffer.from('\ufeff{"silos":7}', 'utf16le'));
  const files = ['large.json', '/dev/zero', 'deep.json', 'wide.json'];
  expect(await Promise.all(files.map((file) => app.millrace('config', '--config', file)))).toMatchObject([
    failure(2, /up to 1048576 bytes/),
    failure(2, /must be a file/),
    failure(2, /silos \(from deep\.json\) must be an integer/),
    { code: 0, stdout: expect.stringMatching(/silos +7/) },
  ]);
});
