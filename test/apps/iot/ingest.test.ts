import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { memoryStore, startSilo } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { iotGrains } from '../../../apps/iot/grains/all.ts';
import { Source, START } from '../../../apps/iot/grains/source.ts';
import { ingest } from '../../../apps/iot/ingest.ts';
import { PipeInput } from '../../../apps/iot/read/input.ts';
import { readFleet, report } from '../../../apps/iot/report.ts';
import { parseThreshold } from '../../../apps/iot/thresholds.ts';
import { inChunks } from './support.ts';

async function startApp(rules = []) {
  const silo = await startSilo({ grains: iotGrains(rules.map(parseThreshold)), store: memoryStore() });
  onTestFinished(() => silo.stop());
  const said = [];
  const say = (message) => said.push(message);
  return {
    silo,
    said,
    async feed(content, { read = { key: 'id' }, chunkSize = undefined, ...options } = {}) {
      const input = new PipeInput(inChunks(content, chunkSize));
      return await ingest(silo, input, { read, device: 'file', label: '', say, ...options }).finally(() =>
        input.close(),
      );
    },
    async figures() {
      await silo.drain();
      let text = '';
      for await (const piece of report(silo, true, say)) text += piece;
      return JSON.parse(text);
    },
  };
}

async function cleanRun(content, options = {}) {
  const app = await startApp();
  await app.feed(content, options);
  return await app.figures();
}

const csv = (values) => `id,v\n${values.map((value) => `a,${value}\n`).join('')}`;
const range = (length) => Array.from({ length }, (_, index) => index);

test('the same rows are not counted again, however they are saved or the key is spelt', async () => {
  const app = await startApp();
  const content = `${csv([1, 2])}bad\n${csv([6])}`;
  expect(await app.feed(content)).toMatchObject({ skipped: 0, counted: 3, rejected: 1 });
  await app.feed(gzipSync(content));
  await app.feed(iconv.encode(content.replaceAll('\n', '\r\n'), 'utf-16'), { read: { key: 'ID', decimal: '.' } });
  expect(await app.figures()).toEqual({
    devices: { a: { events: 3, fields: { v: { count: 3, min: 1, max: 6, mean: 3 } } } },
    rejected: 1,
  });
});

test('a grown file continues, and any earlier copy of it adds nothing', async () => {
  const app = await startApp();
  await app.feed(csv(range(3_000)));
  expect(await app.feed(gzipSync(csv(range(5_000))), { chunkSize: 99 })).toMatchObject({ counted: 2_000 });
  for (const length of [1, 2_047, 2_048, 3_000, 4_999]) {
    expect(await app.feed(csv(range(length)))).toMatchObject({ skipped: length, counted: 0, rejected: 0 });
  }
  expect(await app.figures()).toEqual(await cleanRun(csv(range(5_000))));
});

test('a file that shares its first rows with another counts in full, once', async () => {
  const app = await startApp();
  const files = [range(3_000), [...range(2_999), -1], [...range(10), -2], [...range(2_500), ...range(900)]];
  for (const values of [...files, ...files]) await app.feed(csv(values));
  expect((await app.figures()).devices.a.events).toBe(files.flat().length);
  expect(app.said.filter((message) => message.includes('starts like an earlier one'))).toHaveLength(3);
});

test('after any runs, whole or interrupted, each file that starts no other has counted once', async () => {
  const file = fc.array(fc.constantFrom(1, 2), { minLength: 1, maxLength: 5 });
  const runs = fc.array(fc.tuple(file, fc.nat(5)), { minLength: 1, maxLength: 6 });
  const property = fc.asyncProperty(runs, async (all) => {
    const app = await startApp();
    const toJson = (values) => values.map((v) => JSON.stringify({ id: 'a', v })).join(',');
    for (const [values, cut] of all) await app.feed(`[${toJson(values.slice(0, cut))}`).catch(() => {});
    for (const [values] of all) await app.feed(`[${toJson(values)}]`);
    const texts = [...new Set(all.map(([values]) => values.join('')))];
    const longest = texts.filter((text) => !texts.some((other) => other !== text && other.startsWith(text)));
    expect((await app.figures()).devices.a.events).toBe(longest.join('').length);
    await app.silo.stop();
  });
  await fc.assert(property, { seed: 1, numRuns: 40 });
});

test.each([
  ['a half-written row', 'id,v,w\na,1,1\na,2', ',2\na,3,3\n'],
  ['a half-written record', '{"id":"a","v":1}\n{"id":"a","v":2}\n{"id":"a",', '"v":3}\n'],
  ['a whole row with no line end', 'id,v\na,1', '\na,2\n'],
])('a file that ended in %s and has grown gives the figures of one run', async (_, start, rest) => {
  const app = await startApp();
  await app.feed(start);
  await app.feed(start);
  expect(await app.figures()).toEqual(await cleanRun(start));
  await app.feed(start + rest);
  await app.feed(start);
  expect(await app.figures()).toEqual(await cleanRun(start + rest));
});

test('a row that was counted with its last cell cut does not make the grown file a new one', async () => {
  const app = await startApp();
  const versions = ['id,v\na,1\na,2', 'id,v\na,1\na,25\n', 'id,v\na,1\na,25\na,3\n'];
  for (const content of [...versions, ...versions]) await app.feed(content);
  expect((await app.figures()).devices.a.events).toBe(3);
  expect(app.said).toEqual([expect.stringContaining('Line 3 was counted before it was fully written')]);
});

test.each([
  ['--decimal', 'a;1,234;x', { decimal: ',' }],
  ['--encoding', 'Zürich;1;x', { encoding: 'windows-1252' }],
])('a run that stopped for %s goes on when it is given', async (flag, row, option) => {
  const app = await startApp();
  const content = iconv.encode(`id;v;note\n${'a;1;café\n'.repeat(2_000)}${row}\n`, 'windows-1252');
  await expect(app.feed(content, { chunkSize: 999 })).rejects.toThrow(flag);
  const read = { key: 'id', ...option };
  expect((await app.feed(content, { read })).skipped).toBeGreaterThan(1_000);
  expect(await app.figures()).toEqual(await cleanRun(content, { read }));
});

test('another key or label makes another source, and another file name does not', async () => {
  const app = await startApp();
  await app.feed(csv([1]));
  await app.feed(csv([1]), { label: 'again' });
  await app.feed(csv([1]), { read: {}, device: 'first.csv' });
  await app.feed(csv([1, 2]), { read: {}, device: 'renamed.csv' });
  const { devices } = await app.figures();
  expect(Object.entries(devices).map(([key, { events }]) => `${key}=${events}`)).toEqual(['a=2', 'first.csv=2']);
});

test('a source refuses a gap and a repeat, and publishes nothing of them', async () => {
  const app = await startApp();
  const source = app.silo.grain(Source, 'test');
  const at = (rows) => (rows === 0 ? START : { rows, digest: `d${rows}`, open: null });
  const rest = { digests: ['d'], readings: [['a', [{ fields: [] }]]], rejected: 0, endsInFragment: false, device: 'f' };
  const calls = [0, 2, 0, 1].map((rows) => source.append({ from: at(rows), to: at(rows + 1), ...rest }));
  const outcomes = await Promise.allSettled(calls);
  expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'rejected', 'fulfilled']);
  expect((await app.figures()).devices.a.events).toBe(2);
});

test('an alert marks each crossing of a threshold', async () => {
  const app = await startApp(['TEMP>90', 'temp<0']);
  await app.feed(
    [90, 91, 95, 50, 92, -1].map((temp) => JSON.stringify({ id: 'a', air: { temp }, xtemp: 99 })).join('\n'),
  );
  await app.silo.drain();
  const lastAlert = { device: 'a', field: 'air.temp', value: -1, threshold: '<0' };
  expect(await readFleet(app.silo)).toEqual({ devices: ['a'], alerts: 3, lastAlert, silences: 0, rejected: 0 });
});

test('any name can be a device or a field', async () => {
  const { devices } = await cleanRun('id,__proto__,constructor\n__proto__,1,2\n007,1,2\n7,1,2\nthen,1,2\n');
  expect(Object.keys(devices).sort()).toEqual(['007', '7', '__proto__', 'then']);
  for (const { fields } of Object.values(devices)) expect(Object.keys(fields)).toEqual(['__proto__', 'constructor']);
});

test('a row that would give a device too many fields is rejected', async () => {
  const app = await startApp();
  await app.feed([...range(2_002), 0].map((index) => `{"id":"a","f${index}":1}`).join('\n'));
  expect(await app.figures()).toMatchObject({ devices: { a: { events: 2_001 } }, rejected: 2 });
  expect(app.said).toEqual([expect.stringContaining('2 rows, the last on line 2002')]);
});

test('the limit of devices holds across files', async () => {
  const app = await startApp();
  await app.feed('id\na\nb\n', { maxDevices: 2 });
  await expect(app.feed('id\nb\nc\n', { maxDevices: 2 })).rejects.toThrow(/Line 3: "c".*limit of 2 devices/);
});

test('rows of the greatest weight fit in a turn', async () => {
  const record = Object.fromEntries(range(2_000).map((index) => [`${index}`.padEnd(254, 'x'), Array(10).fill(0.1)]));
  const { devices } = await cleanRun(JSON.stringify(Array(12).fill({ ...record, id: 'a' })));
  expect(devices.a.events).toBe(12);
});
