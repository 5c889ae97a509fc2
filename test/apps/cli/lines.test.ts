import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { linesOf, textOf } from '../../../apps/cli/lines.ts';

test.each(['utf8', 'utf16le'] as const)('%s that arrives a byte at a time keeps its lines', async (encoding) => {
  const bytes = [...Buffer.from('\ufeffcafé\r\n😀\r\rlast', encoding)].map((byte) => Buffer.of(byte));
  const lines: string[] = [];
  for await (const group of linesOf(textOf(Readable.from(bytes)))) lines.push(...group);
  expect(lines).toEqual(['café', '😀', '', 'last']);
});
