import fc from 'fast-check';
import iconv from 'iconv-lite';
import { expect, test } from 'vitest';
import { read } from './support.ts';

const RECORDS = [
  { id: 'a', air: { temp: 1.5 }, note: 'with "quotes", ] and }', ok: true, hops: [{ rssi: -1 }, { rssi: -3 }] },
  { id: 7, air: { temp: null }, text: '21.5', serial: '007' },
];
const ROWS = [
  ['a', { 'air.temp': 1.5, 'hops[].rssi': [-1, -3] }],
  ['7', { text: 21.5 }],
];
const lines = (records) => records.map((record) => JSON.stringify(record));
const pretty = (value) => JSON.stringify(value, null, 2);

test.each([
  ['JSON Lines', lines(RECORDS).join('\n')],
  ['JSON Lines with blank lines and CRLF', `\ufeff${lines(RECORDS).join('\r\n\r\n')}\r\n`],
  ['an array', JSON.stringify(RECORDS)],
  ['an indented array', pretty(RECORDS)],
  ['an array with a trailing comma', `[\n${lines(RECORDS).join(',\n')},\n]`],
  ['an array in a code fence', `\`\`\`json\n// Exported\n${pretty(RECORDS)}\n\`\`\`\n`],
  ['indented objects in a row', RECORDS.map(pretty).join('\n')],
  ['an object that wraps an array', JSON.stringify({ count: 2, tags: ['x'], page: { list: RECORDS } })],
  ['a wrapper with a record on each line', `{"data": [\n${lines(RECORDS).join(',\n')}\n]}`],
])('%s reads the same, however it is cut into chunks', async (_, content) => {
  for (const chunkSize of [1, 7, 65_536]) {
    expect(await read(content, { key: ' ID ', chunkSize })).toEqual({ rows: ROWS, problems: [], notes: [] });
  }
});

test('any records are found in any layout', async () => {
  const layouts = [JSON.stringify, pretty, (all) => lines(all).join('\n'), (data) => pretty({ data })];
  const extras = fc.array(fc.jsonValue({ maxDepth: 3 }), { minLength: 1 });
  const property = fc.asyncProperty(extras, fc.integer({ min: 1, max: 99 }), async (all, chunkSize) => {
    const records = all.map((extra, index) => ({ extra, id: `d${index}`, v: index }));
    for (const layout of layouts) {
      const { rows } = await read(layout(records), { key: 'id', chunkSize });
      expect(rows.map(([id, { v }]) => [id, v])).toEqual(records.map(({ id, v }) => [id, v]));
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test('a lone object with the key, or with numbers of its own, is one record', async () => {
  expect((await read(pretty(RECORDS[0]), { key: 'id' })).rows).toEqual([ROWS[0]]);
  expect((await read(pretty(RECORDS[0]))).rows).toEqual([[undefined, ROWS[0][1]]]);
  expect((await read(pretty(RECORDS[0]), { records: 'hops' })).rows).toHaveLength(2);
});

test('a wrapper too large to be a record is streamed', async () => {
  const list = Array.from({ length: 3_000 }, (_, v) => ({ v, pad: 'x'.repeat(1_000) }));
  expect((await read(JSON.stringify({ total: 3_000, list }))).rows).toHaveLength(3_000);
});

test('two arrays that could hold the records need --records', async () => {
  const content = JSON.stringify({ old: [{ v: 1 }], new: [{ v: 2 }] });
  await expect(read(content)).rejects.toThrow('"old", "new". Say which with --records');
  expect((await read(content, { records: 'new' })).rows).toEqual([[undefined, { v: 2 }]]);
  await expect(read(content, { records: 'other' })).rejects.toThrow('There are some in "old", "new"');
});

test('a key may be nested, and a long number keeps all its digits', async () => {
  const { rows } = await read('{"m":{"eui":9007199254740993}}\n{"m":{"eui":9007199254740992}}', { key: 'm.EUI' });
  expect(rows).toEqual([
    ['9007199254740993', {}],
    ['9007199254740992', {}],
  ]);
});

test("Python's NaN is a missing value, and its Infinity is noted", async () => {
  const { rows, notes } = await read('{"id":"NaN","a":NaN,"b":-Infinity,"c":1}', { key: 'id' });
  expect(rows).toEqual([['NaN', { c: 1 }]]);
  expect(notes).toEqual([expect.stringContaining('Line 1: "b" is not a finite number')]);
});

test('a decimal comma in a string is a number only when asked for', async () => {
  expect(await read('{"v":"1,5"}')).toMatchObject({ rows: [[undefined, {}]], notes: [expect.stringMatching('--dec')] });
  expect((await read('{"v":"1,5"}', { decimal: ',' })).rows).toEqual([[undefined, { v: 1.5 }]]);
});

test.each([
  ['JSON Lines', (texts) => `\n${texts.join('\n')}`],
  ['an array', (texts) => `[\n${texts.join(',\n')}]`],
])('in %s, each bad record is rejected with its line', async (_, layout) => {
  const wide = Object.fromEntries(Array.from({ length: 2_001 }, (_, index) => [`f${index}`, 1]));
  const texts = [
    '{"id":"a","v":oops}',
    '{"id":"a","v":1}',
    '42',
    '{"v":2}',
    `{"id":"a","v":${'['.repeat(50_000)}${']'.repeat(50_000)}}`,
    ...lines([{ id: 'a', ...wide }, { id: 'a', v: Array(20_001).fill(1) }, { id: 'x'.repeat(1_100_000) }]),
    '{"id":"b","v":3}',
  ];
  const { rows, problems } = await read(layout(texts), { key: 'id' });
  expect(rows.map(([, { v }]) => v)).toEqual([1, 3]);
  expect(problems).toEqual([
    expect.stringMatching(/^2: it is not valid JSON/),
    '4: it is not a JSON object',
    '5: it has no "id"',
    '6: it nests deeper than 32 levels',
    '7: it has more than 2,000 fields',
    '8: it has more than 20,000 numbers',
    '9: the row is longer than 1,048,576 characters',
  ]);
});

test('a code page that breaks the JSON must be given', async () => {
  const content = iconv.encode('{"v":1}\n{"place":"表","v":2}', 'shift_jis');
  await expect(read(content)).rejects.toThrow('--encoding');
  expect((await read(content, { encoding: 'shift_jis' })).rows).toHaveLength(2);
});

test('a document that is cut short, or has no such key, is an error', async () => {
  await expect(read('[\n{"v":1},\n{"v":')).rejects.toThrow('what opens on line 3 is never closed');
  await expect(read('[\n{"v":1},')).rejects.toThrow('what opens on line 1 is never closed');
  await expect(read('{"a":{"b":1}}\n{"c":2}', { key: 'constructor' })).rejects.toThrow('They have "a.b", "c"');
});
