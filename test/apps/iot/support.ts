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
