import { type CsvRecord, CsvRecords } from './csv-records.ts';
import type { Line } from './lines.ts';
import { isMissing, spellingOf } from './numbers.ts';
import { foldName, type ReadOptions, unreadable } from './row.ts';

/** The rarest in text comes first, and wins a tie: a comma may be a decimal mark. */
const DELIMITERS = ['\t', ';', '|', ','];
const HEADER_SEARCH_LINES = 200;

/** Empty cells only, or the fence around a table that was copied from Markdown. */
export const isBlank = (record: CsvRecord): boolean =>
  record.problem === undefined && (record.cells.every((cell) => cell.trim() === '') || /^```\w*$/.test(record.text));

const isNumber = (cell: string): boolean => spellingOf(cell.trim()) !== undefined;

/** The commonest number of cells, and how many records have it. */
function usualWidth(records: readonly CsvRecord[]): { width: number; count: number } {
  const counts = new Map<number, number>();
  for (const { cells } of records) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
  const [width = 0, count = 0] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [];
  return { width, count };
}

export function findDelimiter(sample: readonly Line[]): string {
  const lines = sample.filter(({ text }) => text.trim() !== '').slice(0, HEADER_SEARCH_LINES);
  const declared = /^"?sep=(.)"?$/i.exec(lines[0]?.text ?? '')?.[1];
  if (declared !== undefined) return declared;
  // One column of numbers, whose commas are decimal marks.
  const [first, ...rest] = lines.map(({ text }) => text.trim());
  if (!/[\t;|,]/.test(first ?? '') && rest.every((text) => isNumber(text) || isMissing(text))) return ';';

  let best = { delimiter: ',', count: 0 };
  for (const delimiter of DELIMITERS) {
    if (!lines.some(({ text }) => text.includes(delimiter))) continue;
    const records = new CsvRecords(delimiter).push(lines, true).filter(({ cells }) => cells.length > 1);
    const { count } = usualWidth(records);
    // The header must have the delimiter too, which sets it apart from one that only the values hold.
    const isInHeader = records.some(({ cells }) => !cells.some((cell) => /\d\s*$/.test(cell) && cell !== cells.at(-1)));
    const score = count + (isInHeader ? lines.length / 4 : 0);
    if (records.length * 4 >= lines.length && score > best.count) best = { delimiter, count: score };
  }
  return best.delimiter;
}

/** A number, a date, a time or a label such as "Exported:" names no column. */
const isValue = (cell: string): boolean => isNumber(cell) || /^\d+[-/.:]\d+|:$/.test(cell.trim());

const nameCount = ({ cells }: CsvRecord): number => new Set(cells.map(foldName).filter((name) => name !== '')).size;

/** The record that names the columns, below any title, export details or row of group names. */
export function findHeader(sample: readonly CsvRecord[], { key, headerLine }: ReadOptions): CsvRecord | undefined {
  if (headerLine === 0) return undefined;
  const filled = sample.filter((record) => !isBlank(record) && !/^"?sep=."?$/i.test(record.text));
  if (headerLine !== undefined) {
    const named = filled.find(({ line, problem }) => line === headerLine && problem === undefined);
    if (named === undefined) throw unreadable(`Line ${headerLine}, which --header-line names, holds no header.`);
    return named;
  }
  const { width } = usualWidth(filled);
  const wide = filled.slice(0, HEADER_SEARCH_LINES).filter(({ cells }) => cells.length * 2 > width);

  const keyed = wide.filter(({ cells }) => key !== undefined && cells.some((cell) => foldName(cell) === foldName(key)));
  if (keyed.length > 0) return keyed.find(({ cells }) => !cells.some(isValue)) ?? keyed[0];

  const isFull = (record: CsvRecord | undefined): boolean => record !== undefined && nameCount(record) * 2 > width;
  const isRow = ({ cells }: CsvRecord): boolean => cells.length >= width && cells.filter(Boolean).length > 2;
  let header: CsvRecord | undefined;
  let previous: CsvRecord | undefined;
  for (const record of wide) {
    if (record.cells.some(isValue)) {
      // The data has begun, unless this could be a label and its value above the table.
      if (isFull(header) || (header === undefined && isRow(record))) break;
    } else if (!isFull(previous) || !record.cells.some((cell) => cell.trim() !== '' && isMissing(cell.trim()))) {
      // Of two equal rows the first has the names and the second the units, unless a gap sets the first apart.
      const bonus = previous !== undefined && record.line > previous.line + 1 ? 1 : 0;
      if (header === undefined || nameCount(record) + bonus > nameCount(header)) header = record;
    }
    previous = record;
  }
  if (header !== undefined) return header;
  const first = wide[0] ?? filled[0];
  if (first?.problem !== undefined) throw unreadable(`Line ${first.line} should be the header, but ${first.problem}.`);
  throw unreadable(
    `Line ${first?.line ?? 1} holds values, so it may be a header or a row. ` +
      'Give the header\'s line with --header-line, or 0 for none: the columns are then "column 1", "column 2" and so on.',
  );
}
