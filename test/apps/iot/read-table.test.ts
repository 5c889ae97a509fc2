import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { read } from './support.ts';

const CLEAN = 'id,temp,note\nZürich,1.5,ok\nb,-2,ok\nb,NA,ok\n';
const ROWS = [
  ['Zürich', { temp: 1.5 }],
  ['b', { temp: -2 }],
  ['b', {}],
];
const values = async (content, options = {}) => (await read(content, options)).rows.map(([, fields]) => fields);

describe('a table as people save it', () => {
  test.each([
    ['clean', CLEAN],
    ['gzipped', gzipSync(CLEAN)],
    ['as two gzip members', Buffer.concat([gzipSync(CLEAN.slice(0, 20)), gzipSync(CLEAN.slice(20))])],
    ['with a byte-order mark', `\ufeff${CLEAN}`],
    ['in UTF-16LE', iconv.encode(CLEAN, 'utf-16le', { addBOM: true })],
    ['in UTF-16BE with no mark', iconv.encode(CLEAN, 'utf-16be')],
    ['in UTF-32', iconv.encode(CLEAN, 'utf-32le', { addBOM: true })],
    ['with CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['with CR', CLEAN.replaceAll('\n', '\r')],
    ['with no last line end', CLEAN.trim()],
    ['with tabs', CLEAN.replaceAll(',', '\t')],
    ['with semicolons and decimal commas', CLEAN.replaceAll(',', ';').replace('.', ',')],
    ['with a sep= line', `sep=:\n${CLEAN.replaceAll(',', ':')}`],
    ['with blank rows', CLEAN.replaceAll('\n', '\n\n  \n,,\n')],
    ['with a title', `Readings, March\n\n${CLEAN}`],
    ['with export details', `Exported,2024-03-01,\nid,7,\n${CLEAN}`],
    ['with group names', `,Weather,\n${CLEAN}`],
    ['with units', CLEAN.replace('\n', '\n,°C,\n')],
    ['with dashes for units', CLEAN.replace('\n', '\n,-,\n')],
    ['in a code fence', `\`\`\`csv\n${CLEAN}\`\`\`\n`],
    ['with the header in another case and spaces', CLEAN.replace('id,temp', ' ID , temp ')],
    ['with quotes and spaces', CLEAN.replace(/[^,\n]+/g, ' "$&"')],
    ['with a trailing separator', CLEAN.replaceAll('ok\n', 'ok,\n')],
    ['with the header repeated', CLEAN.replace('b,NA', 'id,temp,note\nb,NA')],
    ['with a line break in a cell', CLEAN.replace('ok', '"o\n""k"""')],
    ['with decomposed accents', CLEAN.normalize('NFD')],
    ['with a stray byte where it does not matter', Buffer.concat([Buffer.from(CLEAN.trim()), Buffer.of(0xe9)])],
  ])('reads the same %s, however it is cut into chunks', async (_, content) => {
    for (const chunkSize of [1, 7, 65_536]) {
      expect(await read(content, { key: 'id', chunkSize })).toMatchObject({ rows: ROWS, problems: [] });
    }
  });

  test.each(['Report\n\n', 'Report,,\n', 'Exported:,today\nRows,2\n\n', ',Weather,Weather\n'])(
    'with no key, the header is found below %j',
    async (above) => expect(await values(`${above}at,temp,wind\nx,1,2\n`)).toEqual([{ temp: 1, wind: 2 }]),
  );

  test('any cells survive quoting, with any delimiter and chunk size', async () => {
    const text = fc.string({ unit: fc.constantFrom('x', 'é', '😀', '"', ',', ';', '\t', '\n', ' ') });
    const row = fc.tuple(text, text, fc.double({ noNaN: true, noDefaultInfinity: true }));
    const quote = (cell) => `"${cell.replaceAll('"', '""')}"`;
    const inputs = [fc.array(row, { minLength: 1 }), fc.constantFrom(',', ';', '\t'), fc.integer({ min: 1, max: 99 })];
    const property = fc.asyncProperty(...inputs, async (rows, delimiter, chunkSize) => {
      const lines = rows.map(([key, note, value]) => [quote(`k${key}k`), quote(note), value].join(delimiter));
      const content = [['id', 'note', 'v'].join(delimiter), ...lines].join('\r\n');
      const result = await read(content, { key: 'id', decimal: '.', chunkSize });
      expect(result.rows).toEqual(rows.map(([key, , value]) => [`k${key}k`, { v: value + 0 }]));
    });
    await fc.assert(property, { seed: 1, numRuns: 80 });
  });
});

describe('numbers', () => {
  test.each([
    ['1e3', 1000],
    ['+.5', 0.5],
    ['−7', -7],
    ['(7,5)', -7.5],
    ['7-', -7],
    ['１２．５', 12.5],
    ['1\u00a0234,5', 1234.5],
    ["1'234.5", 1234.5],
    ['1.234,5', 1234.5],
    ['1,234.5', 1234.5],
    ['1,234,567', 1234567],
    ['0,123', 0.123],
    ...['0x10', '12E45678', '1234E5', '2024-03-01', '1.2.3', '10²', '192.168.100.200', 'true'].map((cell) => [cell]),
  ])('%s is %s', async (cell, value = undefined) => {
    expect(await values(`id;v\na;${cell}\n`, { key: 'id' })).toEqual([{ v: value }]);
  });

  test('1,234 stops the run, unless the file or an option says what it is', async () => {
    const content = 'id;v\na;7\na;1,234\n';
    await expect(read(content)).rejects.toThrow(/Line 3: "1,234" in column "v" may be 1234 or 1.234.*--decimal/);
    expect((await values(content, { decimal: '.' }))[1]).toEqual({ v: 1234 });
    expect((await values(content, { decimal: ',' }))[1]).toEqual({ v: 1.234 });
    expect((await values(`${content}a;2,5\n`))[1]).toEqual({ v: 1.234 });
    expect((await values(`${content}a;2.5\n`))[1]).toEqual({ v: 1234 });
  });

  test('1.234 is a fraction between commas, and a question between semicolons', async () => {
    expect(await values('id,v\na,1.234\n')).toEqual([{ v: 1.234 }]);
    await expect(read('id;v\na;1.234\n')).rejects.toThrow('--decimal');
  });

  test('a single column may have decimal commas', async () => {
    expect(await values('temp\n1,5\n2,5\n')).toEqual([{ temp: 1.5 }, { temp: 2.5 }]);
  });

  test('keys stay text, and a column of hexadecimal identifiers has no figures', async () => {
    const { rows } = await read('id,addr\n007,FC00AF46\n7,12345678\n1e3,12E45678\nNA,00000001\n', { key: 'id' });
    expect(rows).toEqual(['007', '7', '1e3', 'NA'].map((key) => [key, {}]));
  });

  test('text among numbers is noted with its line, and the rest of its row counts', async () => {
    const { rows, notes } = await read('a,b\n1,2\n#DIV/0!,3\n1e999,4\n');
    expect(rows.map(([, fields]) => fields)).toEqual([{ a: 1, b: 2 }, { b: 3 }, { b: 4 }]);
    expect(notes).toEqual([expect.stringMatching(/^Line 3: "#DIV\/0!"/), expect.stringMatching(/^Line 4: "1e999"/)]);
  });

  test('columns with the same name, or none, stay apart', async () => {
    expect(await values('t,t,,u\n1,2,3,4\n')).toEqual([{ t: 1, 't (2)': 2, 'column 3': 3, u: 4 }]);
  });
});

describe('bad input', () => {
  test('each bad row is rejected with its line, and the rest go on', async () => {
    const long = 'x'.repeat(1_100_000);
    const lines = ['id,v', '"a\nb",1', 'a', 'a,1,2', ',3', '"a,4', 'a,5', '"b",6', `${long},7`, `${'é'.repeat(129)},8`];
    const { rows, problems } = await read([...lines, '5" pipe,9', 'Total,21'].join('\n'), { key: 'id' });
    expect(rows.map(([device, { v }]) => `${device}=${v}`)).toEqual(['a\nb=1', 'a=5', 'b=6', '5" pipe=9']);
    expect(problems).toEqual([
      '4: it has 1 cell for 2 columns',
      '5: it has 3 cells for 2 columns',
      '6: its key is empty',
      '7: a quote is never closed',
      '10: the row is longer than 1,048,576 characters',
      expect.stringMatching(/^11: the key .* is longer than 256 bytes/),
      '13: it is a row of totals',
    ]);
  });

  test('a device may be called Total', async () => {
    expect((await read('id,v\nTotal,1\na,2\n', { key: 'id' })).rows.map(([device]) => device)).toEqual(['Total', 'a']);
  });

  test('a code page that changes a key or a name must be given', async () => {
    const content = iconv.encode(CLEAN, 'windows-1252');
    await expect(read(content, { key: 'id' })).rejects.toThrow(/Line 2: "Zürich" is not UTF-8.*--encoding/);
    await expect(read(iconv.encode('°C\n1\n', 'windows-1252'))).rejects.toThrow(/Line 1: "°C".*--encoding/);
    expect((await read(content, { key: 'id', encoding: 'windows-1252' })).rows).toEqual(ROWS);
    expect((await read(content, { key: 'id', encoding: 'utf-8' })).problems).toEqual([expect.stringMatching(/^2: /)]);
  });

  test('a table with no header says so, and can be read with an option', async () => {
    await expect(read('a,1,2\nb,3,4\n')).rejects.toThrow('--header-line');
    const { rows } = await read('a,1\nb,3\n', { headerLine: 0, key: 'column 1' });
    expect(rows[0]).toEqual(['a', { 'column 2': 1 }]);
  });

  test.each([
    ['', 'is empty'],
    ['\ufeff \n', 'is empty'],
    [gzipSync(''), 'is empty'],
    [gzipSync(CLEAN).subarray(0, -10), 'gzip data is cut short'],
    [gzipSync(CLEAN).fill(0, 12, 30), 'gzip data is'],
    ['PK\x03\x04....', 'zip archive'],
    ['\x7fELF\x02\x01', 'not text'],
    ['<?xml version="1.0"?>\n<a/>', 'XML'],
    ['name,temp\na,1\n', 'no column "id". The columns on line 1 are "name", "temp"'],
  ])('an unusable input names the cause (%#)', async (content, message) => {
    await expect(read(content, { key: 'id' })).rejects.toThrow(message);
  });
});
