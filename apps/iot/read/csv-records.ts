import { CsvError, parse } from 'csv-parse/sync';
import { LIMITS } from '../limits.ts';
import { isTooLong, type Line } from './lines.ts';
import { TOO_LONG } from './row.ts';

export interface CsvRecord extends Line {
  readonly cells: string[];
  readonly problem?: string;
}

/**
 * Turns lines into records. The parser gets whole lines rather than the stream, because a stream parser
 * cannot go back: one quote that is never closed would take all the rows after it.
 */
export class CsvRecords {
  readonly #delimiter: string;
  #waiting: Line[] = [];

  constructor(delimiter: string) {
    this.#delimiter = delimiter;
  }

  /** The records that these lines complete. With `last`, nothing is kept back for more. */
  push(more: readonly Line[], last = false): CsvRecord[] {
    const lines = this.#waiting.concat(more);
    this.#waiting = [];
    // The parser is slow at each record of another width than the first, and an empty line is no row anyway.
    const filled = lines.filter(({ text }) => text !== '');
    if (filled.length === 0) return [];
    const table = filled.some(({ text }) => isTooLong(text)) ? undefined : this.#parse(filled, true);
    if (Array.isArray(table) && table.length === filled.length) {
      return filled.map(({ line, text, open }, index) => ({ line, text, open, cells: table[index] as string[] }));
    }
    const records: CsvRecord[] = [];
    for (let at = 0; at < lines.length; ) {
      if (lines[at]?.text === '') {
        at++;
        continue;
      }
      const found = this.#recordAt(lines, at, last);
      if (found === undefined) {
        this.#waiting = lines.slice(at);
        break;
      }
      records.push(found.record);
      at += found.lineCount;
    }
    return records;
  }

  #recordAt(lines: Line[], at: number, last: boolean): { record: CsvRecord; lineCount: number } | undefined {
    const first = lines[at] as Line;
    const bad = (problem: string) => ({ record: { ...first, cells: [], problem }, lineCount: 1 });
    if (isTooLong(first.text)) return bad(TOO_LONG);
    const alone = this.#parse([first], true);
    if (Array.isArray(alone)) return { record: { ...first, cells: alone[0] ?? [] }, lineCount: 1 };
    if (alone.code !== 'CSV_QUOTE_NOT_CLOSED') return bad('text follows a closing quote');

    let text = first.text;
    for (let lineCount = 2; lineCount <= LIMITS.linesPerRow; lineCount++) {
      const next = lines[at + lineCount - 1];
      if (next === undefined && !last) return undefined;
      if (next === undefined) break;
      text += `\n${next.text}`;
      if (isTooLong(text)) break;
      if (!next.text.includes('"')) continue;
      // Only strict quoting may join lines: any later quote would close a stray one.
      const record = { line: first.line, text, open: next.open };
      const joined = this.#parse([record], false);
      if (Array.isArray(joined)) return { record: { ...record, cells: joined[0] ?? [] }, lineCount };
      if (joined.code !== 'CSV_QUOTE_NOT_CLOSED') break;
    }
    return bad('a quote is never closed');
  }

  #parse(lines: readonly Line[], relaxQuotes: boolean): string[][] | CsvError {
    const text = `${lines.map((line) => line.text).join('\n')}\n`;
    try {
      return parse(text, {
        delimiter: this.#delimiter,
        record_delimiter: '\n',
        relax_column_count: true,
        relax_quotes: relaxQuotes,
        // Trimming is slow, and is needed here only to find a quote that has spaces around it.
        trim: /[^\S\n]"|"[^\S\n]/.test(text),
      });
    } catch (error) {
      if (error instanceof CsvError) return error;
      throw error;
    }
  }
}
