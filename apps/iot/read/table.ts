import { counted, quoted, whole } from '../../shared/terminal.ts';
import { LIMITS } from '../limits.ts';
import { Column, type TableStyle } from './column.ts';
import type { CsvRecord } from './csv-records.ts';
import { isMissing, spellingOf } from './numbers.ts';
import {
  cleanName,
  type Field,
  foldName,
  listNames,
  nameProblem,
  type ReadOptions,
  type Row,
  rejected,
  requireDecoded,
  unreadable,
} from './row.ts';
import { findHeader, isBlank } from './table-layout.ts';

function columnNames(cells: readonly string[]): string[] {
  const taken = new Set<string>();
  for (const [index, cell] of cells.entries()) {
    const name = cleanName(cell) || `column ${index + 1}`;
    let unique = name;
    for (let copy = 2; taken.has(unique); copy++) unique = `${name} (${copy})`;
    taken.add(unique);
  }
  return [...taken];
}

function findKey(names: readonly string[], line: number, options: ReadOptions): number {
  const { key } = options;
  if (key === undefined) return -1;
  if (names.includes(cleanName(key))) return names.indexOf(cleanName(key));
  const matches = names.filter((name) => foldName(name) === foldName(key));
  if (matches.length === 1) return names.indexOf(matches[0] as string);
  if (matches.length > 1) throw unreadable(`--key ${quoted(key)} fits ${listNames(matches)}. Spell it as one of them.`);
  if (/[^ -~]/.test(key)) for (const name of names) requireDecoded(name, line, options);
  throw unreadable(`There is no column ${quoted(key)}. The columns on line ${line} are ${listNames(names)}.`);
}

/** A table's columns, learnt from its first records, and the way from each record to a row. */
export class Table {
  /** The column names, which give every row its meaning. */
  readonly heading: string;
  readonly #style: TableStyle;
  readonly #header: CsvRecord | undefined;
  readonly #columns: (Column | undefined)[];
  readonly #keyIndex: number;
  /** Unnamed columns at the end come from a trailing separator, which rows need not repeat. */
  readonly #leastWidth: number;
  #lastSkippedLine: number;

  constructor(sample: readonly CsvRecord[], delimiter: string, options: ReadOptions) {
    const header = findHeader(sample, options);
    const headerLine = header?.line ?? 0;
    const cells = header?.cells ?? sample.find((record) => !isBlank(record))?.cells.map(() => '') ?? [];
    if (cells.length > LIMITS.fieldsPerDevice) {
      throw unreadable(`The table has ${whole(cells.length)} columns; the limit is ${whole(LIMITS.fieldsPerDevice)}.`);
    }
    const names = columnNames(cells);
    this.heading = names.join('\0');
    this.#header = header;
    this.#lastSkippedLine = headerLine;
    this.#leastWidth = header ? cells.findLastIndex((cell) => cell.trim() !== '') + 1 : cells.length;
    this.#keyIndex = findKey(names, headerLine, options);
    this.#style = { options, headerLine, delimiter, marks: new Set(), choices: '' };

    const body = sample.filter((record) => record.line > headerLine && this.#isData(record) && this.#fits(record));
    this.#columns = names.map((name, index) => {
      const values = body.map((record) => record.cells[index]?.trim() ?? '');
      return index === this.#keyIndex ? undefined : new Column(name, values, this.#style);
    });
    if (sample.some((record) => record.line < headerLine && !isBlank(record))) {
      options.note(`Line ${headerLine} is the header; what is above it is skipped. --header-line chooses another.`);
    }
    if (body[0] !== undefined && this.#isUnits(body[0], sample)) {
      this.#lastSkippedLine = body[0].line;
      options.note(`Line ${body[0].line} is skipped as a row of units.`);
    }
  }

  /** Nothing, for a record that is no row of data. */
  read(record: CsvRecord): Row | undefined {
    const { line, cells, open } = record;
    if (line <= this.#lastSkippedLine || !this.#isData(record)) return undefined;
    if (record.problem !== undefined) return rejected(record, record.problem);
    if (!this.#fits(record)) {
      return rejected(record, `it has ${counted(cells.length, 'cell')} for ${counted(this.#leastWidth, 'column')}`);
    }
    const device = this.#keyIndex < 0 ? undefined : cleanName(cells[this.#keyIndex] ?? '');
    if (device !== undefined) {
      const problem = device === '' ? 'its key is empty' : nameProblem('key', device, line, this.#style.options);
      if (problem !== undefined) return rejected(record, problem);
    }
    this.#style.choices = '';
    const fields: Field[] = [];
    for (let index = 0; index < cells.length; index++) {
      const column = this.#columns[index];
      const value = column?.read((cells[index] as string).trim(), line);
      if (column !== undefined && value !== undefined) fields.push([column.name, value]);
    }
    const { choices } = this.#style;
    return { line, text: choices === '' ? record.text : `${record.text}\0${choices}`, open, device, fields };
  }

  /** Files that were joined end to end repeat their header. */
  #isData(record: CsvRecord): boolean {
    return !isBlank(record) && record.text.trim() !== this.#header?.text.trim();
  }

  #fits({ cells }: CsvRecord): boolean {
    const width = this.#header?.cells.length ?? this.#leastWidth;
    if (cells.length <= width) return cells.length >= this.#leastWidth;
    return cells.slice(width).every((cell) => cell.trim() === '');
  }

  /** It follows the header, has no value, has text over numbers or only dashes, and names no device that a later row names. */
  #isUnits(record: CsvRecord, sample: readonly CsvRecord[]): boolean {
    const cells = record.cells.map((cell) => cell.trim());
    const key = cells[this.#keyIndex];
    return (
      record.line === (this.#header?.line ?? -1) + 1 &&
      cells.every((cell) => spellingOf(cell) === undefined && !/^\d+[-/.:]\d/.test(cell)) &&
      (cells.some((cell, index) => this.#columns[index]?.isNumeric && !isMissing(cell)) ||
        /^-+$/.test(cells.join(''))) &&
      (!key || isMissing(key) || !sample.some((next) => next.line > record.line && next.cells[this.#keyIndex] === key))
    );
  }
}
