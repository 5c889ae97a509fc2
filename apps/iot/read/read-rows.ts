import { LIMITS } from '../limits.ts';
import { uncompressed } from './bytes.ts';
import { parseObject } from './json-record.ts';
import { isRemark, splitLines } from './lines.ts';
import { peek } from './peek.ts';
import { readJson } from './read-json.ts';
import { readTable } from './read-table.ts';
import { type ReadOptions, type Row, unreadable } from './row.ts';
import { decodeText } from './text.ts';

const TELLING_LINES = 3;
const TELLING_CHARACTERS = 2 * LIMITS.rowCharacters;

export interface Rows {
  /** What gives all rows their meaning: a table's column names. */
  readonly heading: string;
  readonly batches: AsyncIterable<Row[]>;
  /** Gives the heading or a row's text in a form that `--encoding` does not change. */
  undecoded(text: string): string;
}

const tellingLines = (start: string): string[] => start.split('\n').filter((text) => text.trim() && !isRemark(text));

/** Text may hold tabs, colour codes and a little padding, but no other control character. */
function isBinary(line: string): boolean {
  const controls = line.replace(/\ufffd./g, '').match(/\p{Cc}/gu) ?? [];
  return line.includes('\0\0\0') || controls.some((character) => !'\t\0\x1b'.includes(character));
}

function formatOf(lines: readonly string[], { records }: ReadOptions): 'table' | 'document' | 'lines' {
  const [first = '', ...rest] = lines;
  const isObject = (text: string): boolean => typeof parseObject(text) === 'object';
  if (/^\s*\[\s*([{[\]]|(-?[\d.]+|null|"[^"]*")\s*[,\]]|$)/.test(first)) return 'document';
  const opensObject = /^\s*\{\s*(["}]|$)/.test(first);
  if (opensObject && records !== undefined) return 'document';
  if (isObject(first)) return rest.length > 0 ? 'lines' : 'document';
  // Whole objects after a broken first line are JSON Lines, unless that line opens the array that they are in.
  const opensMore = opensObject && (/[[{]\s*$/.test(first) || rest[0]?.trim() === '[');
  if (!opensMore && rest.some((text) => isObject(text) && text.trimEnd().endsWith('}'))) return 'lines';
  return opensObject ? 'document' : 'table';
}

/** Reads CSV, TSV, JSON or JSON Lines, plain or gzipped, telling which by the content. */
export async function readRows(bytes: AsyncIterable<Buffer>, options: ReadOptions): Promise<Rows> {
  const { chunks, undecoded } = await decodeText(uncompressed(bytes), options.encoding);
  let start = '';
  const { all } = await peek(chunks, (chunk) => {
    start += chunk;
    return start.length >= TELLING_CHARACTERS || (chunk.includes('\n') && tellingLines(start).length > TELLING_LINES);
  });
  if (start.trim() === '') throw unreadable('The input is empty.');
  const lines = tellingLines(start.slice(0, TELLING_CHARACTERS)).slice(0, TELLING_LINES);
  const format = options.delimiter === undefined ? formatOf(lines, options) : 'table';
  if (format !== 'table') return { heading: '', batches: readJson(all, format, options), undecoded };
  if (isBinary(lines[0] ?? '')) {
    throw unreadable('The input is not text. It can be CSV, TSV, JSON or JSON Lines, plain or gzipped.');
  }
  if (/^\s*<[?!a-z]/i.test(lines[0] ?? '') && /<\/|<[?!]|<html/i.test(lines.join(''))) {
    throw unreadable('The input is XML or HTML. It can be CSV, TSV, JSON or JSON Lines, plain or gzipped.');
  }
  return { ...(await readTable(splitLines(all), options)), undecoded };
}
