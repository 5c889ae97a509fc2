import { Readable } from 'node:stream';
import { readRows } from '../../../apps/iot/read/read-rows.ts';

/** The bytes of `content`, `size` at a time. */
export function inChunks(content, size = 65_536) {
  const bytes = Buffer.from(content);
  const starts = Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) => index * size);
  return Readable.from(starts.map((start) => bytes.subarray(start, start + size)));
}

/** Reads content to `[device, { field: value }]` pairs, `line: problem` texts and notes. */
export async function read(content, { chunkSize = undefined, ...options } = {}) {
  const result = { rows: [], problems: [], notes: [] };
  const note = (message) => result.notes.push(message);
  const { batches } = await readRows(inChunks(content, chunkSize), { ...options, note });
  for await (const batch of batches) {
    for (const { line, device, fields, problem } of batch) {
      const entries = fields.map(([name, ...values]) => [name, values.length === 1 ? values[0] : values]);
      if (problem === undefined) result.rows.push([device, Object.fromEntries(entries)]);
      else result.problems.push(`${line}: ${problem}`);
    }
  }
  return result;
}

/** 20,000 rows of 20 devices. Every thousandth is bad, so standard error shows how far a run is. */
const LINES = Array.from({ length: 20_000 }, (_, row) => (row % 1_000 === 999 ? 'bad' : `d${row % 20},${row / 4}`));
export const upTo = (rows) => `id,v\n${LINES.slice(0, rows).join('\n')}\n`;
export const JSON_FLAGS = ['--key', 'id', '--json'];

export function expected() {
  const devices = {};
  for (let device = 0; device < 20; device++) {
    const all = LINES.filter((line) => line.startsWith(`d${device},`)).map((line) => Number(line.split(',')[1]));
    const v = { count: all.length, min: all[0], max: all.at(-1), mean: all.reduce((a, b) => a + b) / all.length };
    devices[`d${device}`] = { events: all.length, fields: { v } };
  }
  return { devices, rejected: 20 };
}
